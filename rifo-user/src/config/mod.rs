//! The configuration file: TOML, for many interfaces and the switch.
//!
//! ```
//! let file = rifo_user::config::Config::parse("version = 1\n[interfaces.eth0]\nrate = '95mbit'")?;
//! assert_eq!(file.interfaces[0].interface, "eth0");
//! # Ok::<(), rifo_user::config::ConfigError>(())
//! ```

mod hosts;
mod rules;
mod section;

use std::collections::HashMap;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use toml::de::{DeTable, DeValue};

use self::section::{Document, Item};
use crate::control::{Request, Roster, Section, Wish};
use crate::pattern::{self, Pattern};
use crate::pods::Policy;
use crate::settings::{Adapting, Options, Rank, Rule, Toggle, Tuning};
use crate::text::{self, Plain};
use crate::tofino::{Access, Layout, Remote, Switch, Target};
use crate::warning::Warning;

/// The newest version of the format. Version 1 has no patterns and no `[default_route]`. Version 3 has
/// `hosts`, rules, `[pods]` and rates that are shares or `auto`, and there a rate needs a unit.
pub const VERSION: u32 = 3;
const LARGEST_FILE: u64 = 4 << 20;

/// What is wrong with a file: one problem a line, each with its place and its remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct ConfigError(Vec<String>);

impl ConfigError {
    /// Each problem.
    #[must_use]
    pub fn problems(&self) -> &[String] {
        &self.0
    }

    fn one(problem: impl Into<String>) -> Self {
        Self(vec![problem.into()])
    }
}

/// A file that is valid as a whole.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// The interfaces that it names in full, with `[defaults]` filled in.
    pub interfaces: Vec<Wish>,
    /// The section `[switch]`, with those of `[defaults]` that a switch has.
    pub switch: Option<(Layout, Tuning)>,
    /// What is valid, but may not be what was meant.
    pub warnings: Vec<Warning>,
    /// By the names of [`Self::interfaces`].
    sections: HashMap<String, Section>,
    /// All but the named interfaces.
    others: Roster,
    access: Access,
    adapts: bool,
    pods: Option<Policy>,
    /// Those of this host's sections. A host has one kernel, which each must fit.
    btf: Vec<PathBuf>,
}

/// The service runs in another folder than whoever wrote the file.
fn absolute(text: &str) -> Result<PathBuf, &'static str> {
    let path = Some(PathBuf::from(text)).filter(|it| it.is_absolute());
    path.ok_or("it is the whole path of a file, such as \"/boot/kernel.btf\"")
}

#[derive(Args, Default)]
struct Defaults {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    adapting: Adapting,
    #[command(flatten)]
    tuning: Tuning,
    #[arg(long, value_parser = absolute)]
    btf: Option<PathBuf>,
}

impl Defaults {
    fn read(document: &mut Document<'_>, item: Item<'_>) -> Option<Self> {
        let (mut read, spelt): (Self, _) = document.section(item)?;
        let noted = read.adapting.note_in(spelt.note_in(read.options));
        read.options = noted.map_err(|why| document.complain(item, why)).ok()?;
        Some(read)
    }

    /// `common` are the rules for all interfaces.
    fn fill(&self, (mut wish, options, own): Section, common: &Arc<[Rule]>) -> Section {
        if let Some(request) = &mut wish.request {
            request.tuning = request.tuning.over(self.tuning);
        }
        let rate = wish.request.and_then(|it| it.rate);
        // A line in the defaults is for the interfaces that have a shaper.
        let defaults = match rate.or(options.over(self.options).download_rate()) {
            Some(_) => self.options,
            None => self.options.without_line(),
        };
        (
            wish,
            options.over(defaults),
            Some(rules::join(&own.unwrap_or_default(), common)),
        )
    }
}

#[derive(Args)]
struct Interface {
    #[arg(long, ignore_case = true)]
    enabled: Option<Toggle>,
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    adapting: Adapting,
    #[arg(long, value_parser = absolute)]
    btf: Option<PathBuf>,
}

#[derive(Args)]
struct SwitchSection {
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    tuning: Tuning,
}

impl Config {
    /// [`Self::interfaces`], each with the settings that a [`Wish`] has no room for.
    #[must_use]
    pub fn wishes(&self) -> Vec<(Wish, Options)> {
        self.named().map(|it| (it.0, it.1)).collect()
    }

    fn named(&self) -> impl Iterator<Item = Section> {
        self.interfaces
            .iter()
            .map(|wish| match self.sections.get(&wish.interface) {
                Some((_, options, rules)) => (wish.clone(), *options, rules.clone()),
                None => (wish.clone(), Options::default(), None),
            })
    }

    /// [`Self::wishes`], and those for patterns and for the default route, each with its rules.
    #[must_use]
    pub fn roster(&self) -> Roster {
        self.others.clone().with_names(self.named().collect())
    }

    /// Whether any rate is `auto`.
    #[doc(hidden)]
    #[must_use]
    pub fn adapts(&self) -> bool {
        self.adapts
    }

    /// The section `[pods]`.
    #[doc(hidden)]
    #[must_use]
    pub fn pods(&self) -> Option<&Policy> {
        self.pods.as_ref()
    }

    /// Has this process use the files that the key `btf` names.
    ///
    /// # Errors
    ///
    /// If one does not fit the running kernel.
    #[doc(hidden)]
    pub fn use_btf(&self) -> crate::Result<()> {
        self.btf.iter().try_for_each(|it| crate::use_btf(it))
    }

    /// The switch, if [`Self::switch`] has an address.
    #[must_use]
    pub fn remote(&self) -> Option<Remote> {
        let (layout, tuning) = self.switch.clone()?;
        Remote::new(self.access.clone(), layout, tuning)
    }

    /// Reads a file, however it was saved.
    ///
    /// # Errors
    ///
    /// If it cannot be read, or anything in it is wrong.
    pub fn read(input: impl Read) -> Result<Self, ConfigError> {
        let mut bytes = Vec::new();
        let read = text::decode(input).and_then(|it| it.take(LARGEST_FILE).read_to_end(&mut bytes));
        if read.map_err(|error| ConfigError::one(error.to_string()))? as u64 == LARGEST_FILE {
            return Err(ConfigError::one(
                "it is larger than 4 MiB; is this the right file?",
            ));
        }
        // A comment in a legacy code page does no harm. A name in one is refused below.
        Self::parse(&String::from_utf8_lossy(&bytes))
    }

    /// As [`Self::read`], for text. Of sections that are for some hosts only, it keeps this host's.
    ///
    /// # Errors
    ///
    /// With every problem, if there is any.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let mut document = Document::new(&text);
        let top = match DeTable::parse(&text) {
            Ok(top) => top.into_inner(),
            Err(error) => return Err(ConfigError::one(document.syntax(&error))),
        };
        document.version = version(&top)?;
        let (for_fleets, host) = (document.version >= 2, &hosts::own_name());

        let (mut config, mut defaults) = (Self::default(), Defaults::default());
        let (mut for_switch, mut uplink, mut sections) = (None, None, Vec::new());
        let common = top
            .get_key_value(rules::RULES)
            .map(|it| rules::read(&mut document, it, host));
        let common = common.unwrap_or_default();
        let mut interface = |document: &mut Document<'_>, item| {
            let read = |document: &mut Document<'_>, item| interface(document, item, host, &common);
            let (section, btf) = hosts::choose(document, item, host, read)?;
            config.btf.extend(btf);
            Some(section)
        };
        for item in &top {
            match item.0.get_ref().as_ref() {
                "version" | rules::RULES => {}
                "defaults" => {
                    defaults = hosts::choose(&mut document, item, host, Defaults::read)
                        .unwrap_or_default();
                }
                "interfaces" => {
                    for item in document.table(item).into_iter().flatten() {
                        let pattern = for_fleets.then(|| pattern(&mut document, item)).flatten();
                        let section = interface(&mut document, item);
                        sections.extend(section.map(|it| (pattern, it)));
                    }
                }
                "default_route" if for_fleets => {
                    uplink = interface(&mut document, item);
                }
                "default_route" => document.complain(item, "[default_route] needs `version = 2`"),
                "pods" if document.version >= 3 => {
                    let read = |document: &mut Document<'_>, it| Some(document.section(it)?.0);
                    config.pods = hosts::choose(&mut document, item, host, read);
                }
                "pods" => document.complain(item, "[pods] needs `version = 3`"),
                "switch" => for_switch = Some(item),
                _ => document.unknown(
                    item,
                    [
                        "version",
                        "defaults",
                        "interfaces",
                        "default_route",
                        "rules",
                        "pods",
                        "switch",
                    ],
                ),
            }
        }
        config.btf.extend(defaults.btf.take());
        config.btf.dedup();
        let mut patterns = Vec::new();
        let all = sections.iter().map(|it| &it.1).chain(&uplink);
        config.adapts = (all.filter(|it| it.0.request.is_some()))
            .any(|it| it.1.over(defaults.options).adapts());
        for (pattern, section) in sections {
            let (wish, options, rules) = defaults.fill(section, &common);
            if let Some(pattern) = pattern {
                patterns.push((pattern, (wish, options, rules)));
            } else {
                config
                    .sections
                    .insert(wish.interface.clone(), (wish.clone(), options, rules));
                config.interfaces.push(wish);
            }
        }
        config.others = Roster::new(uplink.map(|it| defaults.fill(it, &common)), patterns);
        let switch = |document: &mut Document<'_>, item| switch(document, item, defaults.tuning);
        if let Some(it) = for_switch.and_then(|it| hosts::choose(&mut document, it, host, switch)) {
            (config.switch, config.access) = (Some((it.layout, it.tuning)), it.access);
        }
        config.warnings = std::mem::take(&mut document.warnings);
        document.finish().map(|()| config).map_err(ConfigError)
    }
}

/// First, because a newer format's keys would only be reported as unknown.
fn version(top: &DeTable<'_>) -> Result<u32, ConfigError> {
    let version = top
        .get("version")
        .and_then(|it| section::text(it.get_ref()));
    match version.map(|it| it.parse::<u32>()) {
        Some(Ok(known @ 1..=VERSION)) => Ok(known),
        Some(Ok(newer @ 1..)) => Err(ConfigError::one(format!(
            "it has version {newer}, and this release reads up to {VERSION}; use a newer release"
        ))),
        _ => Err(ConfigError::one(format!(
            "it must start with the line `version = {VERSION}`, or `version = 1`"
        ))),
    }
}

fn interface(
    document: &mut Document<'_>,
    item: Item<'_>,
    host: &str,
    common: &Arc<[Rule]>,
) -> Option<(Section, Option<PathBuf>)> {
    let name: &str = item.0.get_ref();
    let forbidden = |it: char| it.is_whitespace() || "/\0\u{fffd}".contains(it);
    if name.is_empty() || name.contains(forbidden) {
        let problem = format!(
            "'{}' is no name of an interface; `ip link` lists them",
            Plain(name)
        );
        document.complain(item, problem);
        return None;
    }
    let own = document.table(item)?.get_key_value(rules::RULES);
    let own = own.map(|it| (it, rules::read(document, it, host)));
    if let Some((key, why)) = own
        .as_ref()
        .and_then(|it| Some((it.0, Rule::excess(&rules::join(&it.1, common))?)))
    {
        document.complain(key, why);
    }
    let is_table = |(key, value): &Item<'_>| {
        key.get_ref() != rules::RULES && matches!(value.get_ref(), DeValue::Table(_))
    };
    if let Some(inner) = document.table(item)?.iter().find(is_table) {
        let whole = format!("{name}.{}", inner.0.get_ref());
        let problem = format!(
            "a name with a dot needs quotes: [interfaces.\"{}\"]",
            Plain(&whole)
        );
        document.complain(inner, problem);
        return None;
    }
    let (
        Interface {
            enabled,
            request,
            options,
            adapting,
            btf,
        },
        spelt,
    ) = document.section_with(item, &[rules::RULES])?;
    let wish = Wish {
        interface: name.into(),
        request: (enabled != Some(Toggle::Off)).then_some(request),
    };
    let options = adapting.note_in(spelt.note_in(options));
    let options = options.map_err(|why| document.complain(item, why)).ok()?;
    Some(((wish, options, own.map(|it| it.1)), btf))
}

/// `None` for a plain name, and for a pattern that is wrong, which is noted.
fn pattern(document: &mut Document<'_>, item: Item<'_>) -> Option<Pattern> {
    let text: &str = item.0.get_ref();
    let parsed = text.contains(['*', '?', '[']).then(|| Pattern::new(text))?;
    if parsed.is_none() {
        let problem = format_args!("'{}' is no pattern; {}", Plain(text), pattern::REMEDY);
        document.complain(item, problem);
    }
    parsed
}

fn switch(document: &mut Document<'_>, item: Item<'_>, defaults: Tuning) -> Option<SwitchSection> {
    let SwitchSection {
        layout,
        access,
        tuning,
    } = document.section(item)?.0;
    // What means the same on a switch. B has another unit there.
    let tuning = tuning.over(Tuning {
        tracking_range: defaults.tracking_range,
        guaranteed: defaults.guaranteed,
        arithmetic: defaults.arithmetic,
        observe: defaults.observe,
        rank: defaults.rank.filter(|rank| matches!(rank, Rank::Header(_))),
        ..Tuning::default()
    });
    if let Err(error) = Switch::new(&layout, &tuning) {
        document.complain(item, error);
    }
    if access.address.is_some() && layout.target == Some(Target::Bmv2) {
        document.complain(item, "BMv2 has no BF Runtime; remove the address");
    }
    Some(SwitchSection {
        layout,
        access,
        tuning,
    })
}

#[test]
fn the_rates_that_are_found_in_version_3_open_whole() {
    let config = Config::parse(include_str!("../../tests/configs/version-3-auto.toml")).unwrap();
    let options = config.wishes()[0].1;
    let bounds = options
        .spans()
        .map(|it| it.unwrap().bounds(None).map(|it| it.bits() / 1_000_000));
    assert_eq!(bounds, [[1, 50], [2, 300]]);
    assert!(config.adapts() && options.probe == "192.0.2.1".parse().ok());
}

#[test]
fn the_pods_of_version_3_open_whole() {
    let config = Config::parse(include_str!("../../tests/configs/version-3-pods.toml")).unwrap();
    let allowed = ["kube-system", "voice-eu", "web"].map(|it| config.pods().unwrap().allows(it));
    assert_eq!(allowed, [true, true, false]);
    for (text, problem) in [
        ("version = 2\n[pods]", "needs `version = 3`"),
        ("version = 3\npods.urgent = 'a, b'", "a list of namespaces"),
        ("version = 3\npods.urgent = ['a[']", "for one of a set"),
        ("version = 3\npods.urgnet = []", "did you mean 'urgent'?"),
    ] {
        let error = Config::parse(text).unwrap_err().to_string();
        assert!(error.contains(problem), "{error}");
    }
}
