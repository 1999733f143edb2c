//! What an operator asks first: is the link full, how long do packets wait, and who fills it?

use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use rifo_user::watch::{Flow, LaneReport, Report};

use super::view::{View, amount};

/// The columns of the table of flows beside the two addresses, and those that a wide one adds.
const NARROW: usize = 35;
const WIDE: usize = 18;

/// Shortened in the middle, since both the network and the port matter.
fn fit(text: &str, width: usize) -> String {
    if text.len() <= width {
        return format!("{text:width$}");
    }
    let head = width.saturating_sub(1) * 2 / 5;
    let tail = width.saturating_sub(head + 1);
    format!("{}…{}", &text[..head], &text[text.len() - tail..])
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

    /// At most so many lines. A host that is the only device needs none.
    pub fn devices(report: &Report, most: usize) -> Vec<Line<'static>> {
        let shown = report.devices.len().min(most.saturating_sub(2));
        if shown == 0 || report.devices.iter().all(|it| it.name == "host") {
            return Vec::new();
        }
        let row = |name: &str, [bits, flows, drops]: [&str; 3]| {
            format!("{} {bits:>9} {flows:>6} {drops:>9}", fit(name, 44))
        };
        let title = format!("Devices ({})", report.devices.len());
        let mut lines = vec![Line::raw(row(&title, ["bit/s", "flows", "drops/s"])).bold()];
        for it in &report.devices[..shown] {
            let cells = [it.bits_per_second, it.flows as f64, it.drops_per_second].map(amount);
            lines.push(row(&it.label(), cells.each_ref().map(String::as_str)).into());
        }
        lines.push(Line::default());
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
