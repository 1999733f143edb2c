//! Statistics for Prometheus.

mod metrics;
mod server;

pub use self::metrics::render;
pub use self::server::serve;
