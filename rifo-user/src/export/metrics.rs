//! Snapshots in Prometheus's text format. The names and labels stay, as the JSON keys do.

use std::fmt::{Display, Write};

use rifo_common::maps::{Outcome, Reason};
use rifo_common::profile::STEPS;

use crate::snapshot::{Condition, Download, Lane, Snapshot, Survey};

type Labels<'a> = &'a [(&'a str, &'a str)];

/// One interface's samples of one metric.
struct Samples<'a> {
    page: &'a mut String,
    name: &'a str,
    interface: &'a str,
}

impl Samples<'_> {
    fn add(&mut self, labels: Labels<'_>, value: impl Display) {
        self.add_part("", labels, value);
    }

    fn add_part(&mut self, suffix: &str, labels: Labels<'_>, value: impl Display) {
        self.page.extend([self.name, suffix]);
        let mut separator = "{";
        for (label, text) in [("interface", self.interface)].iter().chain(labels) {
            self.page.extend([separator, label, "=\""]);
            for character in text.chars() {
                match character {
                    '\n' => self.page.push_str("\\n"),
                    '\\' | '"' => self.page.extend(['\\', character]),
                    _ => self.page.push(character),
                }
            }
            self.page.push('"');
            separator = ",";
        }
        // A string takes whatever is written to it.
        let _ = writeln!(self.page, "}} {value}");
    }

    /// For a metric that exists once for each unit of `B`.
    fn add_in(&mut self, snapshot: &Snapshot, value: u32) {
        if self.name.ends_with(snapshot.config.buffer_unit) {
            self.add(&[], value);
        }
    }
}

/// A name, a type, the help text, and what gives the samples.
type Metric<T = Snapshot> = (
    &'static str,
    &'static str,
    &'static str,
    fn(&T, &mut Samples<'_>),
);

#[rustfmt::skip]
const METRICS: &[Metric] = &[
    ("rifo_packets_total", "counter", "Packets by outcome.", |it, out| outcomes(it.packets.named(), out)),
    ("rifo_bytes_total", "counter", "Bytes by outcome.", |it, out| outcomes(it.bytes.named(), out)),
    ("rifo_reason_packets_total", "counter", "Packets by the reason for their outcome.", reasons),
    ("rifo_rank_packets_total", "counter", "Ranked packets by band of ranks and outcome.", bands),
    ("rifo_contended_packets_total", "counter", "Packets judged without updating the registers.", |it, out| out.add(&[], it.contended)),
    ("rifo_queue_length_ratio", "histogram", "The queue's length as a share of B, as each ranked packet found it.", fill),
    ("rifo_queue_packets", "gauge", "Packets in the qdisc.", |it, out| out.add(&[], it.queue.packets)),
    ("rifo_queue_bytes", "gauge", "Bytes in the qdisc.", |it, out| out.add(&[], it.queue.bytes)),
    ("rifo_qdisc_dropped_packets_total", "counter", "Packets that the qdisc itself dropped.", |it, out| out.add(&[], it.queue.drops)),
    ("rifo_lanes", "gauge", "The number of lanes.", |it, out| out.add(&[], it.config.lanes)),
    ("rifo_lane_packets_total", "counter", "Packets sent to each of two lanes.", |it, out| lanes(it, out, |lane| lane.packets)),
    ("rifo_lane_bytes_total", "counter", "Bytes sent to each of two lanes.", |it, out| lanes(it, out, |lane| lane.bytes)),
    ("rifo_lane_queue_packets", "gauge", "Packets in each of two lanes.", |it, out| lanes(it, out, |lane| lane.queued_packets)),
    ("rifo_lane_queue_bytes", "gauge", "Bytes in each of two lanes.", |it, out| lanes(it, out, |lane| lane.queued_bytes)),
    ("rifo_lane_dropped_packets_total", "counter", "Packets that a lane's own qdisc dropped.", |it, out| lanes(it, out, |lane| lane.drops)),
    ("rifo_rank_min", "gauge", "The register Min.", |it, out| out.add(&[], it.registers.min)),
    ("rifo_rank_max", "gauge", "The register Max.", |it, out| out.add(&[], it.registers.max)),
    ("rifo_tracked_packets", "gauge", "The register Counter.", |it, out| out.add(&[], it.registers.counter)),
    ("rifo_rank_highest_admitted", "gauge", "The highest rank that the rule would admit now; -1 for none.", |it, out| out.add(&[], it.highest_admitted.map_or(-1, i32::from))),
    ("rifo_tracking_range_packets", "gauge", "The setting T.", |it, out| out.add(&[], it.config.tracking_range)),
    ("rifo_buffer_packets", "gauge", "The setting B, where it counts packets.", |it, out| out.add_in(it, it.config.buffer)),
    ("rifo_buffer_bytes", "gauge", "The setting B, where it counts bytes.", |it, out| out.add_in(it, it.config.buffer)),
    ("rifo_guaranteed_ratio", "gauge", "The setting k.", |it, out| out.add(&[], it.config.guaranteed)),
    ("rifo_link_rate_bytes_per_second", "gauge", "The rate that the defaults follow.", |it, out| out.add(&[], it.config.link_rate / 8)),
    ("rifo_download_rate_bytes_per_second", "gauge", "The setting --download.", |it, out| it.config.download.iter().for_each(|bits| out.add(&[], bits / 8))),
    ("rifo_info", "gauge", "The other settings, as labels.", info),
    ("rifo_state", "gauge", "1 for the state that RIFO is in.", state),
    ("rifo_warnings", "gauge", "The number of warnings that `rifo-user status` shows.", |it, out| out.add(&[], it.warnings.len())),
    ("rifo_notice", "gauge", "1 for each of those warnings, by its code.", notices),
    ("rifo_working", "gauge", "0 if RIFO is attached but not doing its job.", |it, out| out.add(&[], u8::from(it.working))),
    ("rifo_impossible_length_packets_total", "counter", "Packets passed because the queue's length could not be true.", |it, out| out.add(&[], it.impossible_lengths)),
];

/// Each of [`METRICS`] is there for downloads too, with this in the place of `rifo_`.
const DOWNLOAD: &str = "rifo_download_";

#[rustfmt::skip]
const OF_DOWNLOADS: &[Metric<Download>] = &[
    ("rifo_download_unscheduled_packets_total", "counter", "Packets that came in and were delivered at once.", unscheduled),
    ("rifo_download_toll_bytes_total", "counter", "Bytes of the line left unused to make up for drops.", |it, out| out.add(&[], it.toll_bytes)),
];

fn unscheduled(download: &Download, out: &mut Samples<'_>) {
    for (reason, count) in download.unscheduled.named() {
        out.add(&[("reason", reason)], count);
    }
}

fn outcomes(counts: [(&str, u64); 4], out: &mut Samples<'_>) {
    for (outcome, count) in counts {
        out.add(&[("outcome", outcome)], count);
    }
}

fn lanes(snapshot: &Snapshot, out: &mut Samples<'_>, value: fn(&Lane) -> u64) {
    for lane in &snapshot.lanes {
        out.add(&[("lane", lane.name)], value(lane));
    }
}

fn notices(snapshot: &Snapshot, out: &mut Samples<'_>) {
    for notice in &snapshot.notices {
        out.add(&[("code", notice.code.name())], 1);
    }
}

fn reasons(snapshot: &Snapshot, out: &mut Samples<'_>) {
    for reason in Reason::ALL {
        let outcome = match reason.outcome() {
            Outcome::Admitted => "admitted",
            Outcome::Dropped => "dropped",
            Outcome::Marked => "marked",
            Outcome::Unranked => "unranked",
        };
        let labels = [("outcome", outcome), ("reason", reason.name())];
        out.add(&labels, snapshot.reasons[reason.name()].packets);
    }
}

fn bands(snapshot: &Snapshot, out: &mut Samples<'_>) {
    for band in &snapshot.ranks {
        let name = band.name();
        for (outcome, count) in [
            ("admitted", band.admitted),
            ("dropped", band.dropped),
            ("marked", band.marked),
        ] {
            out.add(&[("band", &name), ("outcome", outcome)], count);
        }
    }
}

fn fill(snapshot: &Snapshot, out: &mut Samples<'_>) {
    const BOUNDS: [&str; STEPS + 1] = [
        "0", "0.1", "0.2", "0.3", "0.4", "0.5", "0.6", "0.7", "0.8", "0.9", "1",
    ];
    let mut packets = 0;
    for (bound, count) in BOUNDS.into_iter().zip(snapshot.queue.fill.tenths) {
        packets += count;
        out.add_part("_bucket", &[("le", bound)], packets);
    }
    out.add_part("_bucket", &[("le", "+Inf")], packets);
    out.add_part("_sum", &[], snapshot.queue.fill.sum);
    out.add_part("_count", &[], packets);
}

fn info(snapshot: &Snapshot, out: &mut Samples<'_>) {
    let (config, program) = (&snapshot.config, &snapshot.program);
    let toggle = |on| if on { "on" } else { "off" };
    let labels = [
        ("rank", &*config.rank.to_string()),
        ("rank_shift", &config.rank_shift.to_string()),
        ("arithmetic", &config.arithmetic.to_string()),
        ("ecn", toggle(config.ecn)),
        ("observe", toggle(config.observe)),
        ("spare", toggle(config.spare)),
        ("hook", &program.hook.to_string()),
        ("read", &program.read.to_string()),
        ("release", &program.release),
    ];
    out.add(&labels, 1);
}

fn state(snapshot: &Snapshot, out: &mut Samples<'_>) {
    for state in [
        Condition::Active,
        Condition::Observing,
        Condition::Passing,
        Condition::Down,
    ] {
        out.add(
            &[("state", state.name())],
            u8::from(state == snapshot.state),
        );
    }
}

fn head(page: &mut String, name: &str, kind: &str, help: &str) {
    // A string takes whatever is written to it.
    let _ = writeln!(page, "# HELP {name} {help}\n# TYPE {name} {kind}");
}

/// One metric, for each interface and what it has to show.
fn family<'a, T: 'a>(
    page: &mut String,
    name: &str,
    (_, kind, help, samples): &Metric<T>,
    all: impl Iterator<Item = (&'a str, &'a T)>,
) {
    head(page, name, kind, help);
    for (interface, it) in all {
        samples(
            it,
            &mut Samples {
                page,
                name,
                interface,
            },
        );
    }
}

/// The whole page.
#[must_use]
pub fn render(survey: &Survey) -> String {
    const UNREADABLE: Metric<()> = (
        "rifo_unreadable",
        "gauge",
        "1 for an interface that has something of RIFO's which cannot be read.",
        |(), out| out.add(&[], 1),
    );
    let mut page = String::new();
    head(
        &mut page,
        "rifo_interfaces",
        "gauge",
        "The interfaces that have RIFO.",
    );
    let _ = writeln!(page, "rifo_interfaces {}", survey.snapshots.len());
    let all = || survey.snapshots.iter().map(|it| (&*it.interface, it));
    for metric in METRICS {
        family(&mut page, metric.0, metric, all());
    }
    let downloads = || all().filter_map(|(name, it)| Some((name, it.download.as_deref()?)));
    if downloads().next().is_some() {
        for metric in METRICS.iter().filter(|it| !it.0.starts_with(DOWNLOAD)) {
            let snapshots = downloads().map(|(name, it)| (name, &it.snapshot));
            family(
                &mut page,
                &metric.0.replacen("rifo_", DOWNLOAD, 1),
                metric,
                snapshots,
            );
        }
        for metric in OF_DOWNLOADS {
            family(&mut page, metric.0, metric, downloads());
        }
    }
    let problems = survey.problems.iter().map(|(name, _)| (&**name, &()));
    family(&mut page, UNREADABLE.0, &UNREADABLE, problems);
    page
}
