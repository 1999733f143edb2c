//! The interfaces' metrics. The names and labels stay, as the JSON keys do.

use rifo_common::maps::{Outcome, Reason};

use super::page::{Metric, Page, Samples, Value};
use crate::snapshot::{Adaptation, Condition, Download, Lane, Seen, Snapshot, Survey};

#[rustfmt::skip]
const METRICS: &[Metric<Snapshot>] = &[
    ("rifo_packets_total", "Packets by outcome.", |it, out| outcomes(it.packets.named(), out)),
    ("rifo_bytes_total", "Bytes by outcome.", |it, out| outcomes(it.bytes.named(), out)),
    ("rifo_reason_packets_total", "Packets by the reason for their outcome.", reasons),
    ("rifo_rank_packets_total", "Ranked packets by band of ranks and outcome.", bands),
    ("rifo_contended_packets_total", "Packets judged without updating the registers.", |it, out| out.add(&[], it.contended)),
    ("rifo_queue_length_ratio", "The queue's length as a share of B, as each ranked packet found it.", fill),
    ("rifo_queue_packets", "Packets in the qdisc.", |it, out| out.add(&[], it.queue.packets)),
    ("rifo_queue_bytes", "Bytes in the qdisc.", |it, out| out.add(&[], it.queue.bytes)),
    ("rifo_qdisc_dropped_packets_total", "Packets that the qdisc itself dropped.", |it, out| out.add(&[], it.queue.drops)),
    ("rifo_lanes", "The number of lanes.", |it, out| out.add(&[], it.config.lanes)),
    ("rifo_lane_packets_total", "Packets sent to each of two lanes.", |it, out| lanes(it, out, |lane| lane.packets)),
    ("rifo_lane_bytes_total", "Bytes sent to each of two lanes.", |it, out| lanes(it, out, |lane| lane.bytes)),
    ("rifo_lane_queue_packets", "Packets in each of two lanes.", |it, out| lanes(it, out, |lane| lane.queued_packets)),
    ("rifo_lane_queue_bytes", "Bytes in each of two lanes.", |it, out| lanes(it, out, |lane| lane.queued_bytes)),
    ("rifo_lane_dropped_packets_total", "Packets that a lane's own qdisc dropped.", |it, out| lanes(it, out, |lane| lane.drops)),
    ("rifo_rank_min", "The register Min.", |it, out| out.add(&[], it.registers.min)),
    ("rifo_rank_max", "The register Max.", |it, out| out.add(&[], it.registers.max)),
    ("rifo_tracked_packets", "The register Counter.", |it, out| out.add(&[], it.registers.counter)),
    ("rifo_rank_highest_admitted", "The highest rank that the rule would admit now; -1 for none.", |it, out| out.add(&[], it.highest_admitted.map_or(-1.0, f64::from))),
    ("rifo_tracking_range_packets", "The setting T.", |it, out| out.add(&[], it.config.tracking_range)),
    ("rifo_buffer_packets", "The setting B, where it counts packets.", buffer),
    ("rifo_buffer_bytes", "The setting B, where it counts bytes.", buffer),
    ("rifo_guaranteed_ratio", "The setting k.", |it, out| out.add(&[], it.config.guaranteed)),
    ("rifo_link_rate_bytes_per_second", "The rate that the defaults follow.", |it, out| out.add(&[], it.config.link_rate / 8)),
    ("rifo_download_rate_bytes_per_second", "The setting --download.", |it, out| it.config.download.iter().for_each(|bits| out.add(&[], bits / 8))),
    ("rifo_adapting", "Where the rate is found: 1 if a process follows the line.", |it, out| it.adapt.iter().for_each(|it| out.add(&[], it.running))),
    ("rifo_line_rate_bytes_per_second", "What the line carried when it last had a queue.", |it, out| it.adapt.iter().filter_map(|it| it.line_rate).for_each(|bits| out.add(&[], bits / 8))),
    ("rifo_line_delay_seconds", "The queue beyond this host, while the line is loaded.", |it, out| it.adapt.iter().filter_map(|it| it.delay_seconds).for_each(|it| out.add(&[], it))),
    ("rifo_rate_reason", "1 for the reason why a rate that is found last changed.", rate_reason),
    ("rifo_info", "The other settings, as labels.", info),
    ("rifo_state", "1 for the state that RIFO is in.", state),
    ("rifo_warnings", "The number of warnings that `rifo-user status` shows.", |it, out| out.add(&[], it.warnings.len())),
    ("rifo_notice", "1 for each of those warnings, by its code.", notices),
    ("rifo_working", "0 if RIFO is attached but not doing its job.", |it, out| out.add(&[], it.working)),
    ("rifo_impossible_length_packets_total", "Packets passed because the queue's length could not be true.", |it, out| out.add(&[], it.impossible_lengths)),
    ("rifo_rule_packets_total", "Packets that each of the operator's rules has matched.", |it, out| rules(it, out, |seen| seen.packets)),
    ("rifo_rule_bytes_total", "Bytes that each of the operator's rules has matched.", |it, out| rules(it, out, |seen| seen.bytes)),
    ("rifo_rule_dropped_packets_total", "Packets of each rule that RIFO or its limit dropped.", |it, out| rules(it, out, |seen| seen.drops)),
];

/// Each of [`METRICS`] is there for downloads too, with this in the place of `rifo_`.
const DOWNLOAD: &str = "rifo_download_";

#[rustfmt::skip]
const OF_DOWNLOADS: &[Metric<Download>] = &[
    ("rifo_download_unscheduled_packets_total", "Packets that came in and were delivered at once.", unscheduled),
    ("rifo_download_toll_bytes_total", "Bytes of the line left unused to make up for drops.", |it, out| out.add(&[], it.toll_bytes)),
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

fn rules(snapshot: &Snapshot, out: &mut Samples<'_>, value: fn(Seen) -> u64) {
    for it in snapshot.rules.iter().filter(|it| it.rule.pods.is_none()) {
        out.add(&[("rule", &it.rule.name)], value(it.seen));
    }
}

fn rate_reason(snapshot: &Snapshot, out: &mut Samples<'_>) {
    if let Some(adapt) = &snapshot.adapt {
        for (reason, _) in Adaptation::REASONS {
            out.add(&[("reason", reason)], adapt.reason == Some(reason));
        }
    }
}

fn notices(snapshot: &Snapshot, out: &mut Samples<'_>) {
    for notice in &snapshot.notices {
        out.add(&[("code", notice.code.name())], true);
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

/// It exists once for each unit of `B`.
fn buffer(snapshot: &Snapshot, out: &mut Samples<'_>) {
    if out.name().ends_with(snapshot.config.buffer_unit) {
        out.add(&[], snapshot.config.buffer);
    }
}

fn fill(snapshot: &Snapshot, out: &mut Samples<'_>) {
    let fill = &snapshot.queue.fill;
    let bounds = (0..).map(|tenths| f64::from(tenths) / 10.0);
    out.add(
        &[],
        Value::Histogram(fill.sum, bounds.zip(fill.tenths).collect()),
    );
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
    out.add(&labels, true);
}

fn state(snapshot: &Snapshot, out: &mut Samples<'_>) {
    for state in [
        Condition::Active,
        Condition::Observing,
        Condition::Passing,
        Condition::Down,
    ] {
        out.add(&[("state", state.name())], state == snapshot.state);
    }
}

/// One metric, for each interface and what it has to show.
fn family<'a, T: 'a>(
    page: &mut Page,
    name: &str,
    (_, help, samples): &Metric<T>,
    all: impl Iterator<Item = (&'a str, &'a T)>,
) {
    page.start(name, help, &[]);
    for (interface, it) in all {
        samples(it, &mut page.start(name, help, &[("interface", interface)]));
    }
}

pub fn add(page: &mut Page, survey: &Survey) {
    const UNREADABLE: Metric<()> = (
        "rifo_unreadable",
        "1 for an interface that has something of RIFO's which cannot be read.",
        |(), out| out.add(&[], true),
    );
    page.start("rifo_interfaces", "The interfaces that have RIFO.", &[])
        .add(&[], survey.snapshots.len());
    let all = || survey.snapshots.iter().map(|it| (&*it.interface, it));
    for metric in METRICS {
        family(page, metric.0, metric, all());
    }
    let downloads = || all().filter_map(|(name, it)| Some((name, it.download.as_deref()?)));
    let any = downloads().next().is_some();
    for metric in METRICS
        .iter()
        .filter(|it| any && !it.0.starts_with(DOWNLOAD))
    {
        let snapshots = downloads().map(|(name, it)| (name, &it.snapshot));
        family(
            page,
            &metric.0.replacen("rifo_", DOWNLOAD, 1),
            metric,
            snapshots,
        );
    }
    for metric in OF_DOWNLOADS.iter().filter(|_| any) {
        family(page, metric.0, metric, downloads());
    }
    let problems = survey.problems.iter().map(|(name, _)| (&**name, &()));
    family(page, UNREADABLE.0, &UNREADABLE, problems);
}
