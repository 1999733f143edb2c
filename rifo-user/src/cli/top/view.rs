//! Lays out one screen of `top`. Colour only repeats what the text says.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, RenderDirection, Sparkline, Wrap};
use rifo_user::snapshot::Condition;
use rifo_user::text::Plain;
use rifo_user::watch::{Subject, Watch};

use super::rule::rates_table;
use super::{Histories, title};
use crate::cli::output;

/// From so many lines on, the rule's queue and ranks fit under the flows.
const TALL: u16 = 34;

pub struct View<'a> {
    pub watch: &'a Watch,
    pub histories: &'a Histories,
    pub chosen: usize,
    /// Whether the rule has the whole screen.
    pub on_rule: bool,
    pub most_flows: usize,
    pub colour: bool,
}

/// Three significant digits and a prefix.
pub fn amount(mut value: f64) -> String {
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

/// Draws lines at the top of an area, and returns the rest of it.
fn put(frame: &mut Frame<'_>, area: Rect, lines: Vec<Line<'_>>) -> Rect {
    let [used, rest] = split(area, lines.len() as u16);
    frame.render_widget(Paragraph::new(lines), used);
    rest
}

fn split(area: Rect, lines: u16) -> [Rect; 2] {
    Layout::vertical([Constraint::Length(lines), Constraint::Fill(1)]).areas(area)
}

impl View<'_> {
    pub fn tint(&self, colour: Color) -> Style {
        if self.colour {
            Style::new().fg(colour)
        } else {
            Style::new()
        }
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        let (screen, problem) = (frame.area(), self.watch.problem.as_deref());
        let wrapped = |text: &str| Paragraph::new(text.to_owned()).wrap(Wrap { trim: true });
        let Some(it) = self.watch.subjects.get(self.chosen) else {
            let text = "RIFO is not attached. Waiting for `rifo-user attach IFACE`; q quits.";
            return frame.render_widget(wrapped(problem.unwrap_or(text)), screen);
        };
        let [body, keys] = split(screen, screen.height.saturating_sub(1));
        let mut rest = put(frame, body, self.head(it));
        if let Some(text) = it.snapshot.warnings.first().map(String::as_str).or(problem) {
            let (text, alert) = (format!("warning: {text}"), self.tint(Color::Yellow));
            let [used, below] = split(rest, text.len() as u16 / screen.width.max(1) + 1);
            frame.render_widget(wrapped(&text).style(alert), used);
            rest = below;
        }
        if self.on_rule {
            rest = put(frame, rest, rates_table(it));
            self.rule(frame, it, rest, rest.height.saturating_sub(7) / 3);
        } else {
            rest = put(frame, rest, self.link(&it.report, screen.width.into()));
            rest = put(
                frame,
                rest,
                Self::groups(&it.report, (rest.height * 2 / 3).into()),
            );
            let tall = screen.height >= TALL;
            let [flows, below] = split(rest, rest.height.saturating_sub(if tall { 10 } else { 0 }));
            let unused = put(frame, flows, self.flows(&it.report, flows));
            if tall {
                self.rule(frame, it, unused.union(below), 0);
            }
        }
        let page = if self.on_rule { "traffic" } else { "the rule" };
        let more =
            (self.watch.subjects.len() > 1).then_some("   Tab: other interfaces and directions");
        let text = format!("q: quit   r: {page}{}", more.unwrap_or_default());
        frame.render_widget(Line::raw(text).dim(), keys);
    }

    /// The queue, its past in so many lines, and the ranks.
    fn rule(&self, frame: &mut Frame<'_>, it: &Subject, area: Rect, past: u16) {
        let rest = put(frame, split(area, 1)[1], self.queue(it, area.width.into()));
        let [past, rest] = split(rest, past);
        let shares = self.histories.get(&title(it)).into_iter().flatten();
        let chart = Sparkline::default()
            .data(shares.map(|share| (share * 1000.0).ceil() as u64))
            .max(1000)
            .direction(RenderDirection::RightToLeft);
        frame.render_widget(chart.style(self.tint(Color::Cyan)), past);
        frame.render_widget(
            Span::raw("mean of each second, 0 to B ").dim(),
            split(past, 1)[0],
        );
        put(frame, rest, self.ranks(it, rest));
    }

    fn head(&self, it: &Subject) -> Vec<Line<'static>> {
        let snapshot = &it.snapshot;
        let colour = if snapshot.state == Condition::Active && snapshot.working {
            Color::Green
        } else {
            Color::Yellow
        };
        let place = (self.watch.subjects.len() > 1)
            .then(|| format!("  ({} of {})", self.chosen + 1, self.watch.subjects.len()));
        let link = format!(
            "  {}, {}bit/s ({})",
            Plain(snapshot.queue.kind.as_deref().unwrap_or("no queue")),
            amount(snapshot.config.link_rate as f64),
            snapshot.config.link_rate_source
        );
        let is_sibling = |other: &&Subject| {
            other.snapshot.interface == snapshot.interface && other.incoming != it.incoming
        };
        let sibling = self.watch.subjects.iter().find(is_sibling);
        let first = [
            format!("{}  ", title(it)).bold(),
            Span::styled(output::state(snapshot), self.tint(colour)),
            link.into(),
            place.unwrap_or_default().into(),
        ];
        let lines = [
            Line::from_iter(first),
            output::summary(&snapshot.settings).into(),
        ];
        lines
            .into_iter()
            .chain(output::line(snapshot).map(|it| format!("adapting: {it}").into()))
            .chain(sibling.map(glance).map(Line::from))
            .collect()
    }
}

/// The other direction of the interface, in one line.
fn glance(it: &Subject) -> String {
    let passed = amount(it.rates.passed_bits);
    let dropped = it.rates.packets[1] + it.rates.lanes.iter().map(|it| it.drops).sum::<f64>();
    format!("{}: {passed}bit/s, {} drops/s", title(it), amount(dropped))
}
