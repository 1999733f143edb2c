//! What the rule sees: outcomes, the queue against `G` and `B`, and the ranks.

use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use rifo_user::settings::Rank;
use rifo_user::snapshot::BandRates;
use rifo_user::watch::Subject;

use super::view::{View, amount};

/// Who has the ranks of a band, where the source tells.
fn who(source: Rank, from: u16) -> &'static str {
    match (source, from) {
        (Rank::Las, 0) => "urgent flows",
        (Rank::Las, 65_000) => "bulk flows",
        (Rank::Dscp, _) => match from {
            0 => "CS6, CS7",
            10 => "EF",
            20 => "CS5",
            30 => "CS4, AF4x",
            40 => "CS3, AF3x",
            50 => "CS2, AF2x",
            60 => "AF1x",
            70 => "default",
            90 => "CS1",
            100 => "LE",
            _ => "",
        },
        _ => "",
    }
}

impl View<'_> {
    /// A bar from 0 to `B`, over a scale that shows `G`.
    pub fn queue(&self, it: &Subject, width: usize) -> Vec<Line<'static>> {
        let (config, length) = (&it.snapshot.config, it.snapshot.queue.length);
        let columns = |length: u32| {
            (f64::from(length) / f64::from(config.buffer) * width as f64).ceil() as usize
        };
        let (filled, guaranteed) = (
            columns(length).min(width),
            columns(config.guaranteed_length),
        );
        let mean = it
            .rates
            .fill
            .map(|share| format!(", mean {:.0}", share * f64::from(config.buffer)));
        let figures = format!(
            "{length} {}{}   G {}   B {}",
            config.buffer_unit,
            mean.unwrap_or_default(),
            config.guaranteed_length,
            config.buffer
        );
        let bar = [
            Span::styled("█".repeat(filled.min(guaranteed)), self.tint(Color::Green)),
            Span::styled(
                "█".repeat(filled.saturating_sub(guaranteed)),
                self.tint(Color::Yellow),
            ),
            "·".repeat(width - filled).dim(),
        ];
        let to_g = guaranteed.min(width.saturating_sub(1)).max(1);
        let scale = format!(
            "{:>to_g$}{:>rest$}",
            "G",
            "B",
            rest = width.saturating_sub(to_g)
        );
        vec![
            Line::from_iter(["Queue  ".bold(), figures.into()]),
            Line::from_iter(bar),
            scale.into(),
        ]
    }

    pub fn ranks(&self, it: &Subject, area: Rect) -> Vec<Line<'static>> {
        let registers = it.snapshot.registers;
        let range = if registers.counter == 0 {
            "none seen yet".into()
        } else {
            format!("Min {} to Max {}", registers.min, registers.max)
        };
        let admitted = match it.snapshot.highest_admitted {
            None => "the queue is full, so none is admitted".into(),
            Some(u16::MAX) => "every rank is admitted now".into(),
            Some(rank) => format!("highest admitted now: {rank}"),
        };
        let row = |name: &str, who: &str, [a, b, c]: [&str; 3]| {
            format!("{name:11} {who:13} {a:>10} {b:>9} {c:>8}  ")
        };
        let heading = row("band", "", ["admitted/s", "dropped/s", "marked/s"]) + "share dropped";
        let mut lines = vec![
            Line::default(),
            Line::from_iter(["Ranks  ".bold(), format!("{range}; {admitted}").into()]),
            Line::raw(heading).underlined(),
        ];
        // Where not all fit, those with the most drops and then the most packets stay.
        let mut bands: Vec<&BandRates> = it.rates.bands.iter().collect();
        bands.sort_by(|a, b| {
            b.dropped
                .total_cmp(&a.dropped)
                .then(b.total().total_cmp(&a.total()))
        });
        bands.truncate(usize::from(area.height).saturating_sub(lines.len()));
        bands.sort_by_key(|rates| rates.band.from);
        for rates in bands {
            let figures = [rates.admitted, rates.dropped, rates.marked].map(amount);
            let who = who(it.snapshot.config.rank, rates.band.from);
            let share = rates.dropped / rates.total();
            let text = row(
                &rates.band.name(),
                who,
                figures.each_ref().map(String::as_str),
            ) + &format!("{:3.0}% ", share * 100.0);
            let room = usize::from(area.width).saturating_sub(text.len());
            let bar = "█".repeat((share * room as f64).round() as usize);
            lines.push(Line::from_iter([
                text.into(),
                Span::styled(bar, self.tint(Color::Red)),
            ]));
        }
        lines
    }
}

fn row(title: &str, [a, b, c, d]: [String; 4]) -> Line<'static> {
    Line::raw(format!("{title:10} {a:>10} {b:>10} {c:>10} {d:>10}"))
}

pub fn rates_table(it: &Subject) -> Vec<Line<'static>> {
    vec![
        Line::default(),
        row("", it.snapshot.packets.named().map(|(name, _)| name.into())).bold(),
        row("packets/s", it.rates.packets.map(amount)),
        row("bit/s", it.rates.bits.map(amount)),
    ]
}
