//! Figures that were read a moment ago, as metrics for `prometheus-client` to write out.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

const HISTOGRAM: &str = "_length_ratio";

pub type Labels<'a> = &'a [(&'static str, &'a str)];

/// The whole name, the help text, and what gives the samples. The name gives the type: a
/// counter's ends in `_total`, and the histogram's in [`HISTOGRAM`].
pub type Metric<T> = (&'static str, &'static str, fn(&T, &mut Samples<'_>));

#[derive(Debug)]
pub enum Value {
    Count(u64),
    Real(f64),
    /// The sum, and each bucket's bound and its own count.
    Histogram(f64, Vec<(f64, u64)>),
}

macro_rules! values {
    ($($kind:ty => $convert:expr),*) => {$(
        impl From<$kind> for Value {
            fn from(value: $kind) -> Self {
                $convert(value)
            }
        }
    )*};
}

values! {
    bool => |it| Self::Count(u64::from(it)),
    u8 => |it| Self::Count(u64::from(it)),
    u16 => |it| Self::Count(u64::from(it)),
    u32 => |it| Self::Count(u64::from(it)),
    u64 => Self::Count,
    usize => |it| Self::Count(it as u64),
    f64 => Self::Real
}

#[derive(Debug)]
struct Family {
    name: String,
    help: &'static str,
    samples: Vec<(Vec<(&'static str, String)>, Value)>,
}

/// The samples of one metric for one interface or switch.
pub struct Samples<'a> {
    family: &'a mut Family,
    subject: Labels<'a>,
}

impl Samples<'_> {
    pub fn name(&self) -> &str {
        &self.family.name
    }

    pub fn add(&mut self, labels: Labels<'_>, value: impl Into<Value>) {
        let labels = self.subject.iter().chain(labels);
        let labels = labels.map(|(name, text)| (*name, (*text).to_owned()));
        self.family.samples.push((labels.collect(), value.into()));
    }
}

#[derive(Debug, Default)]
pub struct Page(Vec<Family>);

impl Page {
    /// Starts a metric, whose samples will all have the labels of `subject`.
    pub fn start<'a>(
        &'a mut self,
        name: &str,
        help: &'static str,
        subject: Labels<'a>,
    ) -> Samples<'a> {
        if self.0.last().is_none_or(|it| it.name != name) {
            let (name, samples) = (name.into(), Vec::new());
            self.0.push(Family {
                name,
                help,
                samples,
            });
        }
        let last = self.0.len() - 1;
        let family = &mut self.0[last];
        Samples { family, subject }
    }

    pub fn text(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        // A string takes whatever is written to it.
        let _ = prometheus_text::encode(&mut text, &registry);
        text
    }
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in &self.0 {
            let counted = family.name.strip_suffix("_total");
            let kind = match counted {
                Some(_) => MetricType::Counter,
                None if family.name.ends_with(HISTOGRAM) => MetricType::Histogram,
                None => MetricType::Gauge,
            };
            let name = counted.unwrap_or(&family.name);
            let mut metric = encoder.encode_descriptor(name, family.help, None, kind)?;
            for (labels, value) in &family.samples {
                let mut sample = metric.encode_family(labels)?;
                match value {
                    Value::Count(count) if counted.is_some() => {
                        sample.encode_counter::<NoLabelSet, _, u64>(count, None)
                    }
                    Value::Count(count) => sample.encode_gauge(count),
                    Value::Real(real) => sample.encode_gauge(real),
                    Value::Histogram(sum, buckets) => {
                        let count = buckets.iter().map(|it| it.1).sum();
                        sample.encode_histogram::<NoLabelSet>(*sum, count, buckets, None)
                    }
                }?;
            }
        }
        Ok(())
    }
}
