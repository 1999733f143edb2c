//! What a loader leaves for the commands that come after it.
//!
//! The record is JSON in a frozen map that is bound to the program. So it needs no file, changes
//! in the same instant as the program, and goes away with it. It is a stored format: a new field
//! needs a default, and any other change needs a new [`FORMAT`] and a migration.

use std::num::NonZeroU32;

use rifo_common::maps::{Counters, FORMAT, Reason, Tally};
use rifo_common::settings::Revision;
use serde::{Deserialize, Serialize};

use crate::error::During;
use crate::kernel::bpf::program::Sorters;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::rules::{Limit, Numbered, Reach};
use crate::kernel::shaper::{self, Bucket, Design};
use crate::settings::{
    Between, Buffer, Discipline, Download, Handle, Hook, Lanes, Line, LinkFacts, MOST_RULES,
    Options, Rank, Rate, Read, Rule, Settings, Share, Spelling, Tuning,
};
use crate::{Error, Result};

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub format: u32,
    /// The version of the loader.
    pub release: String,
    /// What the operator chose; `set` builds on it.
    pub tuning: Tuning,
    #[serde(default)]
    pub options: Options,
    /// What is in force.
    pub settings: Settings,
    #[serde(default)]
    pub discipline: Discipline,
    pub link: LinkFacts,
    pub rate_source: RateSource,
    pub qdisc: Option<Handle>,
    pub hook: Hook,
    pub read: Read,
    /// The way of reading that the operator insisted on, if any.
    pub forced_read: Option<Read>,
    /// Whether we made the clsact qdisc, and so should remove it.
    pub owns_clsact: bool,
    /// Whether we made it for downloads.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub owns_ingress: bool,
    /// On an ifb, the name that its interface had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub downloads_of: Option<String>,
    pub shaper: Option<Shaper>,
    /// The key of the flow hash, kept so that flows stay in their slots.
    pub flow_key: u32,
    /// What had gone by when the program was loaded, since the counters are older than it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<Totals>,
    /// The operator's rules, in their order. An ifb has those of its interface.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<Numbered>,
}

/// What the operator chose, as a section of a file would say it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choices {
    pub rate: Option<Rate>,
    pub qdisc: Option<Handle>,
    pub tuning: Tuning,
    pub options: Options,
}

/// The counts that show whether RIFO is at work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// The packets that the interface has sent.
    pub sent: u64,
    /// Those that RIFO has passed on.
    pub passed: u64,
    /// Those for which it found no rank.
    pub rankless: u64,
    pub rankless_bytes: u64,
    /// The bytes of all that it has seen.
    pub bytes: u64,
}

impl Totals {
    pub fn new(counters: &Counters, sent: u64) -> Self {
        let mut totals = Self {
            sent,
            ..Self::default()
        };
        for reason in Reason::ALL {
            let Tally { packets, bytes } = counters.tallies[reason as usize];
            totals.bytes += bytes;
            totals.passed += packets * u64::from(!reason.discards());
            if matches!(reason, Reason::NoRank | Reason::Malformed) {
                totals.rankless += packets;
                totals.rankless_bytes += bytes;
            }
        }
        totals
    }

    /// Without a start, nothing is known of what the interface sent meanwhile.
    pub fn since(self, start: Option<Self>) -> Self {
        let start = start.unwrap_or(Self {
            sent: self.sent,
            ..Self::default()
        });
        Self {
            sent: self.sent.saturating_sub(start.sent),
            passed: self.passed.saturating_sub(start.passed),
            rankless: self.rankless.saturating_sub(start.rankless),
            rankless_bytes: self.rankless_bytes.saturating_sub(start.rankless_bytes),
            bytes: self.bytes.saturating_sub(start.bytes),
        }
    }
}

/// The qdiscs that we installed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shaper {
    /// `None` for lanes that are not shaped.
    pub rate: Option<Rate>,
    /// What `detach` puts back.
    pub displaced: Tree,
}

/// Where [`LinkFacts::rate`] came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RateSource {
    Shaper,
    Qdisc,
    Driver,
    Assumed,
}

impl RateSource {
    pub fn name(self) -> &'static str {
        match self {
            Self::Shaper => "shaper",
            Self::Qdisc => "qdisc",
            Self::Driver => "driver",
            Self::Assumed => "assumed",
        }
    }
}

impl Record {
    /// Whether this very release loaded the program, and so knows the maps that are no stored format.
    pub fn is_ours(&self) -> bool {
        self.release == RELEASE && self.format == FORMAT
    }

    pub fn choices(&self) -> Choices {
        Choices {
            rate: self.rate(),
            qdisc: self.qdisc,
            tuning: self.tuning,
            options: self.options,
        }
    }

    /// `--rate`.
    pub fn rate(&self) -> Option<Rate> {
        self.shaper.as_ref()?.rate
    }

    /// Whether that is found. It is then only near the shaper's, which changes all the time.
    pub fn is_adapted(&self) -> bool {
        self.options.spans()[0].is_some()
    }

    /// `--download`.
    pub fn download(&self) -> Option<Rate> {
        self.options.download_rate()
    }

    /// Each rate that is in force, with its flag and how it was written.
    pub fn spellings(&self) -> impl Iterator<Item = (&'static str, Rate, Spelling)> {
        let both = [
            ("--rate", self.rate(), self.options.rate_spelling),
            (
                "--download",
                self.download(),
                self.options.download_spelling,
            ),
        ];
        (both.into_iter()).filter_map(|(flag, rate, spelling)| Some((flag, rate?, spelling?)))
    }

    /// The ranks of downloads, if those wait in two lanes.
    fn download_lanes(&self) -> Option<Rank> {
        let tuning = self.options.for_downloads(self.tuning);
        let lanes =
            (self.options.lanes).map_or(!self.options.is_papers(&tuning), |it| it == Lanes::Two);
        (self.download().is_some() && lanes).then(|| tuning.rank.unwrap_or_default())
    }

    /// Whether downloads are ranked or shared by what only outgoing packets show.
    pub fn downloads_need_owners(&self) -> bool {
        (self.download_lanes())
            .is_some_and(|it| it == Rank::Las || self.options.between(it) != Between::Flows)
    }

    /// Whether rules act on the downloads of its interface.
    pub fn rules_reach_downloads(&self) -> bool {
        self.download_lanes() == Some(Rank::Las)
    }

    /// What rules can do in its own direction.
    pub fn reach(&self) -> Reach {
        let divided = self.discipline.lanes().and_then(|it| it.divided);
        let classes = divided.is_some_and(|it| it.graded);
        Reach {
            downloads: self.downloads_of.is_some(),
            classes,
            rates: classes && self.rate().is_some(),
        }
    }

    pub fn plain_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().map(|it| &it.rule)
    }

    pub fn limits(&self) -> impl Iterator<Item = Limit> {
        self.rules.iter().filter_map(|it| it.limit(self.reach()))
    }

    /// Whether some packets go past its shaper.
    pub fn has_bypass(&self) -> bool {
        self.reach().rates && self.plain_rules().any(|it| it.exempt)
    }

    /// The qdisc that the program reads, unless that is the root.
    pub fn watched(&self) -> Option<Handle> {
        self.qdisc
            .or(self.has_bypass().then_some(Handle(shaper::HANDLE)))
    }

    /// Whether this tree has the lanes that were asked for, with all that the rules add to them.
    pub fn has_its_lanes(&self, netlink: &Netlink, link: &Link, tree: &Tree) -> Result<bool> {
        let Some(kinds) = self.discipline.lanes() else {
            return Ok(shaper::lanes::queues(tree, 0).next().is_none());
        };
        let design = self.design(link, false, None);
        Ok(shaper::lanes::are_whole(netlink, link, tree, kinds)?
            && shaper::bypass::is_as_wished(netlink, link, tree, design.bypass)?
            && shaper::limits::are_whole(netlink, link, tree, &design)?)
    }

    /// What the shaper counts. Without one, the line's settings are only for downloads.
    pub fn line(&self, link: &Link) -> Line {
        let shaped = self.rate().map(|_| self.options.line(link.header()));
        shaped.unwrap_or_default()
    }

    /// Whether this tree's shaper runs and counts as was asked for, or neither has one.
    pub fn is_shaped_by(&self, tree: &Tree, link: &Link) -> bool {
        let layer = self.options.link_layer.unwrap_or_default();
        let rates = [
            self.rate().map(|it| layer.for_qdisc(it)),
            shaper::rate(tree),
        ];
        // The kernel keeps a rate in bytes.
        let [wanted, found] = rates.map(|rate| rate.map(|it| it.bits() / 8));
        let is_near = self.is_adapted() && wanted.and(found).is_some();
        (wanted == found || is_near)
            && (wanted.is_none() || shaper::counts_as(tree, self.line(link)))
    }

    /// Whether this, on an ifb, has the choices of its interface's record.
    pub fn mirrors(&self, owner: &Self) -> bool {
        let shared = |it: Options| (it.overhead, it.mpu, it.link_layer, it.share);
        // A kernel that cannot build two lanes leaves its mark on the options.
        let lanes = owner
            .options
            .lanes
            .is_none_or(|it| self.options.lanes == Some(it));
        self.tuning == owner.options.for_downloads(owner.tuning)
            && shared(self.options) == shared(owner.options)
            && self.options.spans()[0] == owner.options.spans()[1]
            && lanes
            && self.rules == owner.rules
    }

    /// The qdiscs that it asks for. A rate is `followed` if it changes all the time.
    pub fn design<'a>(
        &self,
        link: &Link,
        followed: bool,
        filters: Option<Sorters<'a>>,
    ) -> Design<'a> {
        let counting = self.line(link);
        // A shaper that limits nothing yet must not spend a fast link's CPU on splitting.
        let followed = if self.is_adapted() {
            self.link.rate.bits() <= shaper::SPLIT_BITS
        } else {
            followed
        };
        let bucket = (self.rate()).map(|it| Bucket::suiting(it, link, counting, followed));
        let lanes = self.discipline.lanes();
        // The programs of earlier formats would send jumbo frames to a splitter.
        let may_split = lanes.filter(|_| self.format >= 4);
        Design {
            split: may_split
                .and(bucket)
                .is_some_and(|it| it.needs_splitters(self.link.rate, link)),
            rate: counting.layer.for_qdisc(self.link.rate),
            line: counting,
            bucket,
            limit: shaper::limit_above(self.settings.buffer.bytes(self.link.frame)),
            lanes,
            filters,
            limits: self.limits().collect(),
            bypass: self.has_bypass(),
        }
    }

    /// As the changes of rate since it was written have left it.
    pub fn revised(mut self, revision: &Revision) -> Self {
        if revision.download != 0 {
            self.options.download = Some(Download::To(Rate::from_bits(revision.download)));
        }
        if let (1.., Some(shaper)) = (revision.rate, &mut self.shaper) {
            self.link.rate = Rate::from_bits(revision.rate);
            shaper.rate = Some(self.link.rate);
            let settings = &mut self.settings;
            let tracking_range = NonZeroU32::new(revision.tracking_range);
            settings.tracking_range = tracking_range.unwrap_or(settings.tracking_range);
            settings.buffer = Buffer::new(revision.buffer.into(), settings.buffer.unit);
            let guaranteed = Share::per_myriad(revision.k_per_myriad.into());
            settings.guaranteed = self.tuning.guaranteed.unwrap_or(guaranteed);
        }
        self
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        serde_json::to_vec(self).during("encode the settings")
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        const ACTION: &str = "read the attached program's settings";
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let Version { format } = serde_json::from_slice(bytes).during(ACTION)?;
        if format > FORMAT {
            return Err(Error::Refused(format!(
                "a newer release attached this program (format {format}, and this one reads up to \
                 {FORMAT}); use that release"
            )));
        }
        let mut record: Self = serde_json::from_slice(bytes).during(ACTION)?;
        record.rules.truncate(MOST_RULES);
        if let Some(shaper) = &mut record.shaper {
            shaper.displaced.prune();
        }
        if format == 1 {
            // There was only one lane, and a later `set` must not spring a second on the operator.
            record.options.lanes = Some(Lanes::One);
        }
        Ok(record)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As release 0.1.0 wrote it. Never edit this file: add one for each new format.
    const FORMAT_1: &[u8] = include_bytes!("../../tests/records/format-1.json");
    const FORMAT_2: &[u8] = include_bytes!("../../tests/records/format-2.json");
    const FORMAT_3: &[u8] = include_bytes!("../../tests/records/format-3.json");
    const FORMAT_4: &[u8] = include_bytes!("../../tests/records/format-4.json");

    fn json(bytes: &[u8]) -> serde_json::Value {
        serde_json::from_slice(bytes).unwrap()
    }

    #[test]
    fn format_1_opens_whole() {
        let record = Record::decode(FORMAT_1).unwrap();
        assert_eq!(record.settings.rule().guaranteed, 29);
        assert_eq!(
            record.shaper.as_ref().unwrap().displaced.qdiscs[0].options,
            77u32.to_le_bytes()
        );
        let mut migrated = json(FORMAT_1);
        migrated["options"]["lanes"] = "one".into();
        migrated["settings"]["lanes"] = "one".into();
        migrated["discipline"] = "fifo".into();
        assert_eq!(json(&record.encode().unwrap()), migrated);
    }

    #[test]
    fn format_2_opens_whole() {
        let record = Record::decode(FORMAT_2).unwrap();
        assert_eq!(record.discipline.lanes().unwrap().queue(1), "fq_codel");
        assert_eq!(json(&record.encode().unwrap()), json(FORMAT_2));
    }

    #[test]
    fn format_3_opens_whole() {
        let record = Record::decode(FORMAT_3).unwrap();
        assert_eq!(record.download(), Some(Rate::from_bits(18_000_000)));
        assert_eq!(json(&record.encode().unwrap()), json(FORMAT_3));
    }

    #[test]
    fn format_4_opens_whole() {
        let record = Record::decode(FORMAT_4).unwrap();
        assert!(record.downloads_need_owners() && record.settings.share == Between::Peers);
        assert_eq!(json(&record.encode().unwrap()), json(FORMAT_4));
    }

    #[test]
    fn a_newer_format_is_refused_with_the_remedy() {
        let error = Record::decode(br#"{"format": 5}"#).unwrap_err();
        assert!(error.to_string().contains("use that release"));
    }
}
