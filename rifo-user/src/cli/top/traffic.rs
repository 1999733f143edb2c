//! What an operator asks first: is the link full, how long do packets wait, and who fills it?

use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use rifo_user::text::Plain;
use rifo_user::watch::{Flow, Group, LaneReport, Report};

use super::view::{View, amount};

/// The columns of the table of flows beside the two addresses, and those that a wide one adds.
const NARROW: usize = 35;
const WIDE: usize = 18;

/// Shortened in the middle, since both the network and the port matter.
fn fit(text: &str, width: usize) -> String {
    let columns = |text: &str| Span::raw(text).width();
    let letters: Vec<_> = text.chars().collect();
    let shortened = (0..width.min(letters.len())).rev().map(|kept| {
        let (head, tail) = (kept * 2 / 5, letters.len() - (kept - kept * 2 / 5));
        String::from_iter([&letters[..head], &['…'], &letters[tail..]].concat())
    });
    let mut forms = [text.to_owned()].into_iter().chain(shortened);
    let text = forms.find(|it| columns(it) <= width).unwrap_or_default();
    format!("{text}{}", " ".repeat(width - columns(&text)))
}

/// A name, with its bits a second, its flows and its drops a second.
type Sum = (String, [f64; 3]);

/// At most so many lines.
fn sums(title: &str, all: &[Sum], most: usize) -> Vec<Line<'static>> {
    let shown = all.len().min(most.saturating_sub(2));
    if shown == 0 {
        return Vec::new();
    }
    let row = |name: &str, [bits, flows, drops]: [&str; 3]| {
        format!("{} {bits:>9} {flows:>6} {drops:>9}", fit(name, 44))
    };
    let title = format!("{title} ({})", all.len());
    let mut lines = vec![Line::raw(row(&title, ["bit/s", "flows", "drops/s"])).bold()];
    for (name, figures) in &all[..shown] {
        lines.push(row(name, figures.map(amount).each_ref().map(String::as_str)).into());
    }
    lines.push(Line::default());
    lines
}

fn lane(it: &LaneReport) -> Line<'static> {
    let wait = match it.wait_ms {
        Some(short @ ..99.95) => format!("{short:.1} ms"),
        Some(long) => format!("{long:.0} ms"),
        None => "-".into(),
    };
    let [bits, packets, drops] = [
        it.bits_per_second,
        it.packets_per_second,
        it.drops_per_second,
    ]
    .map(amount);
    Line::from_iter([
        format!("{:7}", it.name).into(),
        format!("{wait:>9}").bold(),
        format!(" {bits:>9} {packets:>10} {drops:>9}").into(),
    ])
}

impl View<'_> {
    pub fn link(&self, report: &Report, width: usize) -> Vec<Line<'static>> {
        let link = &report.link;
        let (verdict, colour) = match link.full {
            _ if report.seconds == 0.0 => ("measuring", Color::Cyan),
            true => ("full", Color::Yellow),
            false => ("not full", Color::Green),
        };
        let of = link.rate.zip(link.used).map_or_else(
            || "bit/s of an unknown rate".into(),
            |(rate, used)| format!(" of {}bit/s ({:.0}%)", amount(rate as f64), 100.0 * used),
        );
        let toll = (link.toll_bits_per_second > 0.0)
            .then(|| format!(" and a toll of {}", amount(link.toll_bits_per_second)));
        let figures = format!(
            ": {}{}{of}; RIFO drops {} packets/s",
            amount(link.bits_per_second),
            toll.unwrap_or_default(),
            amount(link.drops_per_second)
        );
        let filled = (link.used.unwrap_or(link.queued).min(1.0) * width as f64).round() as usize;
        let heading = format!(
            "{:7}{:>9} {:>9} {:>10} {:>9}",
            "Lane", "wait", "bit/s", "packets/s", "drops/s"
        );
        let mut lines = vec![
            Line::default(),
            Line::from_iter([
                "Link   ".bold(),
                Span::styled(verdict, self.tint(colour)),
                figures.into(),
            ]),
            Line::from_iter([
                Span::styled("█".repeat(filled), self.tint(colour)),
                "·".repeat(width - filled).dim(),
            ]),
            Line::default(),
            Line::raw(heading).bold(),
        ];
        lines.extend(report.lanes.iter().map(lane));
        lines.push(Line::default());
        lines
    }

    /// The pods, the rules, the devices and the services, in at most so many lines. A host that has no
    /// device but itself and its pods needs no table of those.
    pub fn groups(report: &Report, most: usize) -> Vec<Line<'static>> {
        let of_groups = |all: &[Group]| {
            let sum = |it: &Group| {
                (
                    Plain(&it.name).to_string(),
                    [it.bits_per_second, it.flows as f64, it.drops_per_second],
                )
            };
            all.iter().map(sum).collect::<Vec<_>>()
        };
        let has_others = (report.flows.iter())
            .any(|it| it.pod.is_none() && it.device.as_ref().is_some_and(|it| it != "host"));
        let devices = report.devices.iter().filter(|_| has_others);
        let devices = devices.map(|it| {
            (
                it.label(),
                [it.bits_per_second, it.flows as f64, it.drops_per_second],
            )
        });
        let mut tables = vec![
            ("Pods", of_groups(&report.pods)),
            ("Rules", of_groups(&report.rules)),
            ("Devices", devices.collect()),
            ("Services", of_groups(&report.services)),
        ];
        tables.retain(|it| !it.1.is_empty());
        let mut lines = Vec::new();
        for (place, (title, all)) in tables.iter().enumerate() {
            let left = most - lines.len();
            lines.extend(sums(
                title,
                all,
                (left / (tables.len() - place)).clamp(3, 10).min(left),
            ));
        }
        lines
    }

    pub fn flows(&self, report: &Report, area: Rect) -> Vec<Line<'static>> {
        let (width, notes) = (usize::from(area.width), report.flow_note.iter());
        let room = usize::from(area.height).saturating_sub(2 + notes.len());
        let flows = &report.flows[..report.flows.len().min(room).min(self.most_flows)];
        let ends: Vec<_> = flows.iter().map(Flow::named_ends).collect();
        let longest = ends.iter().flatten().map(String::len).fold(21, usize::max);
        let address = longest.min(width.saturating_sub(NARROW) / 2);
        let spare = width.checked_sub(2 * address + NARROW + WIDE);
        let row = |[from, to]: [&str; 2],
                   [kind, bits, rank, lane, drops, packets, loss]: [&str; 7]| {
            let (from, to) = (fit(from, address), fit(to, address));
            let more = spare.map(|_| format!(" {loss:>5} {packets:>10} "));
            format!("{from} {to} {kind:5} {bits:>6} {rank:>5} {lane:6} {drops:>7}")
                + &more.unwrap_or_default()
        };
        let count = match (flows.len(), report.flow_count) {
            _ if self.most_flows == 0 => "are not counted".into(),
            (_, 0) => "none seen".into(),
            (shown, all) if shown < all => format!("the {shown} heaviest of {all}"),
            (_, all) => format!("{all}, the heaviest first"),
        };
        let heading = [
            "proto",
            "bit/s",
            "rank",
            "lane",
            "drops/s",
            "packets/s",
            "lost",
        ];
        let mut lines = vec![
            Line::from_iter(["Flows  ".bold(), count.into()]),
            Line::raw(row(["from", "to"], heading)).underlined(),
        ];
        let all = report.link.bits_per_second.max(1.0);
        for (flow, [from, to]) in flows.iter().zip(&ends) {
            let percent = 100.0 * flow.drops_per_second / flow.packets_per_second;
            let cells = [
                flow.protocol.clone(),
                amount(flow.bits_per_second),
                flow.rank.map_or("-".into(), |it| it.to_string()),
                flow.lane.unwrap_or("-").into(),
                amount(flow.drops_per_second),
                amount(flow.packets_per_second),
                format!("{percent:.0}%"),
            ];
            let bar = (flow.bits_per_second / all).min(1.0) * spare.unwrap_or(0) as f64;
            let is_urgent = flow.lane == Some("urgent");
            let colour = if is_urgent {
                Color::Green
            } else {
                Color::Reset
            };
            lines.push(Line::from_iter([
                Span::styled(
                    row([from, to], cells.each_ref().map(String::as_str)),
                    self.tint(colour),
                ),
                Span::styled("█".repeat(bar.round() as usize), self.tint(Color::Cyan)),
            ]));
        }
        lines.extend(notes.map(|it| Line::styled(it.clone(), self.tint(Color::Yellow))));
        lines
    }
}

#[test]
fn a_name_of_any_letters_takes_exactly_its_columns() {
    assert_eq!(fit("[2001:db8::1]:443", 11), "[200…1]:443");
    assert_eq!(fit("客人", 6), "客人  ");
    assert_eq!(fit("客人的网络和电视", 8), "客…电视 ");
}
