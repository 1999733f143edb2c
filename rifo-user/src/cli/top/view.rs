//! Draws one screen of `top`. Colour only repeats what the text says.

#![expect(
    clippy::cast_possible_truncation,
    clippy::cast_precision_loss,
    clippy::cast_sign_loss,
    reason = "shares become columns"
)]

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, RenderDirection, Sparkline, Wrap};
use rifo_user::settings::Rank;
use rifo_user::snapshot::{BandRates, Condition};
use rifo_user::text::Plain;

use super::Watched;
use crate::cli::output;

pub struct View<'a> {
    pub all: &'a [Watched],
    pub chosen: usize,
    pub colour: bool,
    /// Why an interface that has something of RIFO's cannot be shown.
    pub problem: Option<&'a str>,
}

/// Three significant digits and a prefix.
fn amount(mut value: f64) -> String {
    let mut prefix = "";
    for larger in ["k", "M", "G", "T"] {
        if value < 999.5 {
            break;
        }
        (value, prefix) = (value / 1000.0, larger);
    }
    let places =
        usize::from(!prefix.is_empty()) * (usize::from(value < 99.95) + usize::from(value < 9.995));
    format!("{value:.places$}{prefix}")
}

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
    fn tint(&self, colour: Color) -> Style {
        if self.colour {
            Style::new().fg(colour)
        } else {
            Style::new()
        }
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        let Some(it) = self.all.get(self.chosen) else {
            let text = "RIFO is not attached. Waiting for `rifo-user attach IFACE`; q quits.";
            let text = self.problem.unwrap_or(text);
            return frame
                .render_widget(Paragraph::new(text).wrap(Wrap { trim: true }), frame.area());
        };
        let Rect { width, height, .. } = frame.area();
        let warning = it
            .snapshot
            .warnings
            .first()
            .map(String::as_str)
            .or(self.problem)
            .map(|text| format!("warning: {text}"));
        let warning_lines = warning
            .as_ref()
            .map_or(0, |text| text.len() as u16 / width.max(1) + 1);
        let head_lines = self.head(it);
        let lane_lines = lanes_table(it);
        let lanes_height = lane_lines.len() as u16;
        let [head, alert, rates, lanes, queue, history, ranks, keys] = Layout::vertical([
            Constraint::Length(head_lines.len() as u16),
            Constraint::Length(warning_lines),
            Constraint::Length(5),
            Constraint::Length(lanes_height),
            Constraint::Length(3),
            Constraint::Length(height.saturating_sub(15 + lanes_height) / 3),
            Constraint::Fill(1),
            Constraint::Length(1),
        ])
        .areas(frame.area());

        frame.render_widget(Paragraph::new(head_lines), head);
        let warning = Paragraph::new(warning.unwrap_or_default()).wrap(Wrap { trim: true });
        frame.render_widget(warning.style(self.tint(Color::Yellow)), alert);
        frame.render_widget(Paragraph::new(rates_table(it)), rates);
        frame.render_widget(Paragraph::new(lane_lines), lanes);
        frame.render_widget(Paragraph::new(self.queue(it, width.into())), queue);
        let thousandths = it
            .history
            .iter()
            .map(|share| (share * 1000.0).ceil() as u64);
        let chart = Sparkline::default()
            .data(thousandths)
            .max(1000)
            .direction(RenderDirection::RightToLeft);
        frame.render_widget(chart.style(self.tint(Color::Cyan)), history);
        let note = Rect {
            height: history.height.min(1),
            ..history
        };
        frame.render_widget(Span::raw("mean of each second, 0 to B ").dim(), note);
        frame.render_widget(Paragraph::new(self.ranks(it, ranks)), ranks);
        let more = if self.all.len() > 1 {
            "   Tab, arrows: other interfaces and directions"
        } else {
            ""
        };
        frame.render_widget(Line::raw(format!("q: quit{more}")).dim(), keys);
    }

    fn head(&self, it: &Watched) -> Vec<Line<'static>> {
        let snapshot = &it.snapshot;
        let colour = if snapshot.state == Condition::Active && snapshot.working {
            Color::Green
        } else {
            Color::Yellow
        };
        let place =
            (self.all.len() > 1).then(|| format!("  ({} of {})", self.chosen + 1, self.all.len()));
        let link = format!(
            "  {}, {}bit/s ({})",
            Plain(snapshot.queue.kind.as_deref().unwrap_or("no queue")),
            amount(snapshot.config.link_rate as f64),
            snapshot.config.link_rate_source
        );
        let is_sibling = |other: &&Watched| {
            other.snapshot.interface == snapshot.interface && other.title != it.title
        };
        let sibling = self.all.iter().find(is_sibling);
        let title = [
            format!("{}  ", it.title).bold(),
            Span::styled(output::state(snapshot), self.tint(colour)),
            link.into(),
            place.unwrap_or_default().into(),
        ];
        let lines = [
            Line::from_iter(title),
            output::summary(&snapshot.settings).into(),
        ];
        lines
            .into_iter()
            .chain(sibling.map(glance).map(Line::from))
            .collect()
    }

    /// A bar from 0 to `B`, over a scale that shows `G`.
    fn queue(&self, it: &Watched, width: usize) -> Vec<Line<'static>> {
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

    fn ranks(&self, it: &Watched, area: Rect) -> Vec<Line<'static>> {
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

/// The other direction of the interface, in one line.
fn glance(it: &Watched) -> String {
    let passed = amount(it.rates.passed_bits);
    let dropped = it.rates.packets[1] + it.rates.lanes.iter().map(|it| it.drops).sum::<f64>();
    format!("{}: {passed}bit/s, {} drops/s", it.title, amount(dropped))
}

fn row(title: &str, [a, b, c, d]: [String; 4]) -> Line<'static> {
    Line::raw(format!("{title:10} {a:>10} {b:>10} {c:>10} {d:>10}"))
}

fn rates_table(it: &Watched) -> Vec<Line<'static>> {
    vec![
        Line::default(),
        row("", it.snapshot.packets.named().map(|(name, _)| name.into())).bold(),
        row("packets/s", it.rates.packets.map(amount)),
        row("bit/s", it.rates.bits.map(amount)),
    ]
}

fn lanes_table(it: &Watched) -> Vec<Line<'static>> {
    if it.rates.lanes.is_empty() {
        return Vec::new();
    }
    let heading = ["packets/s", "bit/s", "queued B", "drops/s"].map(String::from);
    let lanes = it.rates.lanes.iter().map(|it| {
        let figures = [it.packets, it.bits, it.lane.queued_bytes as f64, it.drops];
        row(it.lane.name, figures.map(amount))
    });
    let table = [row("Lanes", heading).bold()].into_iter().chain(lanes);
    table.chain([Line::default()]).collect()
}
