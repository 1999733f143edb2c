//! Statistics for Prometheus.

mod host;
mod page;
mod server;
mod switch;

pub use self::server::{serve, serve_with};
pub use self::switch::SwitchFeed;
use crate::snapshot::Survey;

/// The interfaces' metrics, in Prometheus's text format.
#[must_use]
pub fn render(survey: &Survey) -> String {
    render_with(survey, &SwitchFeed::default())
}

fn render_with(survey: &Survey, switch: &SwitchFeed) -> String {
    let mut page = page::Page::default();
    host::add(&mut page, survey);
    switch.add_to(&mut page);
    page.text()
}
