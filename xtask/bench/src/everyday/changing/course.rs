//! What a line carries from one moment to the next.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// What one of a trace's chances to deliver is worth, with the Ethernet header.
pub const CHANCE_BYTES: usize = 1514;
/// How long a line keeps each of its steps.
const STEP: Duration = Duration::from_secs(10);
const WARM_UP: Duration = super::WARM_UP;

#[derive(Clone)]
pub enum Course {
    /// These Mbit/s in turn. The first also lasts for the warm-up.
    Steps(&'static [u64]),
    /// From the first Mbit/s to the second and back, evenly, in so many seconds.
    Drift(u64, u64, u64),
    /// A name, and the millisecond of each chance to deliver. It starts again at its end.
    Trace(String, Vec<u64>),
}

impl Course {
    /// Reads mahimahi's format, which has one such millisecond on each line.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut text = String::new();
            rifo_user::text::decode(std::fs::File::open(path)?)?.read_to_string(&mut text)?;
            Self::parse(
                &path.file_name().unwrap_or_default().to_string_lossy(),
                &text,
            )
        };
        read().with_context(|| format!("cannot use the trace {}", path.display()))
    }

    fn parse(name: &str, text: &str) -> Result<Self> {
        let (mut times, text) = (Vec::new(), text.replace("\r\n", "\n"));
        for (line, number) in text
            .split(['\n', '\r'])
            .zip(1..)
            .filter(|it| !it.0.trim().is_empty())
        {
            let time = line.trim().parse::<u32>().ok().map(u64::from);
            let time = time.filter(|it| times.last().is_none_or(|last| it >= last));
            times.push(time.with_context(|| {
                format!("line {number} must be a whole number of milliseconds, and not less than the one before")
            })?);
        }
        ensure!(
            times.last() > Some(&0),
            "it must last for at least a millisecond"
        );
        Ok(Self::Trace(name.into(), times))
    }

    /// So many Mbit/s, except that every few seconds nothing is carried for a while.
    pub fn pausing(megabits: u64, every_ms: u64, pause_ms: u64) -> Self {
        let microseconds = 8 * CHANCE_BYTES / megabits as usize;
        let times = (1000 * pause_ms..=1000 * every_ms).step_by(microseconds);
        let name = format!("{megabits}M with pauses of {pause_ms} ms");
        Self::Trace(name, times.map(|it| it / 1000).collect())
    }

    pub fn name(&self) -> String {
        match self {
            Self::Steps(steps) => format!(
                "{}M",
                steps
                    .iter()
                    .map(u64::to_string)
                    .collect::<Vec<_>>()
                    .join("-")
            ),
            Self::Drift(from, to, _) => format!("drift {from}-{to}M"),
            Self::Trace(name, _) => format!("trace {name}"),
        }
    }

    /// For how long it is measured, after the warm-up.
    pub fn window(&self) -> Duration {
        match self {
            Self::Steps(steps) => STEP * steps.len() as u32,
            Self::Drift(.., seconds) => Duration::from_secs(*seconds),
            Self::Trace(_, times) => {
                let length = Duration::from_millis(times[times.len() - 1]);
                length.saturating_sub(WARM_UP).max(2 * STEP)
            }
        }
    }

    /// How often its rate is worth asking for.
    pub fn grain(&self) -> Duration {
        Duration::from_millis(if matches!(self, Self::Trace(..)) {
            100
        } else {
            500
        })
    }

    /// The mean bits a second over `span`, from so long after the start.
    pub fn rate(&self, time: Duration, span: Duration) -> u64 {
        let since = time.saturating_sub(WARM_UP);
        match self {
            Self::Steps(steps) => {
                let step = (since.as_secs() / STEP.as_secs()) as usize;
                steps[step.min(steps.len() - 1)] * 1_000_000
            }
            Self::Drift(from, to, seconds) => {
                let (now, half) = (since.as_millis() as u64, 500 * seconds);
                let left = now.abs_diff(half).min(half);
                (from * left + to * (half - left)) * 1_000_000 / half
            }
            Self::Trace(_, times) => {
                let [from, to] =
                    [time, time + span].map(|it| chances(times, it.as_millis() as u64));
                (to - from) * 8000 * CHANCE_BYTES as u64 / span.as_millis() as u64
            }
        }
    }

    /// The least, the median and the most of its seconds.
    pub fn range(&self) -> [u64; 3] {
        let second = Duration::from_secs(1);
        let seconds = 0..(WARM_UP + self.window()).as_secs() as u32;
        let mut rates: Vec<_> = seconds.map(|it| self.rate(second * it, second)).collect();
        rates.sort_unstable();
        [0, rates.len() / 2, rates.len() - 1].map(|it| rates[it])
    }
}

/// How many chances a trace has had before this millisecond.
pub fn chances(times: &[u64], now: u64) -> u64 {
    let (length, count) = (times[times.len() - 1], times.len() as u64);
    now.checked_sub(1).map_or(0, |last| {
        last / length * count + times.partition_point(|it| *it <= last % length) as u64
    })
}

#[test]
fn a_trace_repeats_and_is_refused_if_it_goes_back() {
    let trace = Course::parse("a", "1\r\n1\r\n 4 \r\n\r\n").unwrap();
    let span = Duration::from_millis(400);
    assert_eq!(trace.rate(span, span), 3 * 1514 * 8 * 1000 / 4);
    for (text, complaint) in [
        ("2\n1", "line 2"),
        ("1.5", "line 1"),
        ("0", "at least"),
        ("", "at least"),
    ] {
        let error = Course::parse("a", text).err().unwrap();
        assert!(error.to_string().contains(complaint), "{error}");
    }
}
