//! Statistics for Prometheus.

mod file;
mod host;
mod page;
mod pods;
mod server;
mod switch;
mod waits;

pub use self::file::FileFeed;
pub use self::server::{Feeds, serve, serve_with};
pub use self::switch::SwitchFeed;
use self::waits::Waits;
use crate::snapshot::Survey;

/// The interfaces' metrics, in Prometheus's text format.
#[must_use]
pub fn render(survey: &Survey) -> String {
    let (waits, totals) = (Waits::default(), pods::Totals::default());
    page(survey, &SwitchFeed::default(), &waits, &totals).text()
}

fn page(survey: &Survey, switch: &SwitchFeed, waits: &Waits, totals: &pods::Totals) -> page::Page {
    let mut page = page::Page::default();
    host::add(&mut page, survey);
    waits.add_to(&mut page, survey);
    totals.add_to(&mut page, survey);
    switch.add_to(&mut page);
    page
}
