//! `bench adapt`: lines whose rate changes, or that have delays which are not ours.
//!
//! They are the household's, with several servers. [`rows`] lists them.

mod course;
mod radio;
mod rows;
mod traffic;

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use rifo_user::control;
use rifo_user::lab::Pair;
use rifo_user::settings::{Download, Options, Rate, Tuning};
use rifo_user::snapshot::Snapshot;

use self::course::Course;
use self::rows::{Row, Trouble};
use super::household::{Programs, WARM_UP, unless_busy};
use super::{Figures, attempt, verdicts};
use crate::Plan;
use crate::modem::{Direction, Home, Line, Rates, SERVERS, SHAPED, server};
use crate::network::{Base, Queue, attach};
use crate::report::Report;
use crate::sample::Samples;

/// The modem alone.
const UNSHAPED: &str = "no shaper";
/// RIFO, set for the line's first rate. On a steady line it has 99% of that.
const FIXED: &str = "fixed rate";
/// It is given each new rate at once, which is the best that adapting could do.
const TOLD: &str = "told each rate";
/// `cake`, under a program that the user of the benchmark brings.
const RIVAL: &str = "rival";
const ADAPT: &str = "adapt";
/// The direction that is not measured.
const OTHER: Rates = Rates {
    up: 10_000_000,
    down: 50_000_000,
};
/// The rates that nobody is told less than.
const LEAST: u64 = 200_000;
/// For a follower to start in, on an idle line.
const HEAD_START: Duration = Duration::from_secs(4);

fn rates(direction: Direction, bits: u64) -> Rates {
    match direction {
        Direction::Up => Rates { up: bits, ..OTHER },
        Direction::Down => Rates {
            down: bits,
            ..OTHER
        },
    }
}

fn shaped(direction: Direction, bits: u64) -> Rates {
    rates(direction, bits.max(LEAST)).percent(SHAPED)
}

/// A program that follows the line, and its children. They end when this is dropped.
struct Follower(Child);

impl Follower {
    fn start(plan: &Plan, row: &Row, home: &Home, contender: &str) -> Result<Option<Self>> {
        let mut command = match (contender, &plan.rival) {
            (ADAPT, _) => Command::new(&plan.rifo),
            (RIVAL, Some(rival)) => Command::new(rival),
            _ => return Ok(None),
        };
        if contender == ADAPT {
            command.args(["adapt", Pair::LINK]).stderr(Stdio::null());
        }
        let range = row
            .course
            .range()
            .map(|it| rates(row.direction, it.max(LEAST)));
        let words = |pick: fn(Rates) -> u64| range.map(|it| pick(it).to_string()).join(" ");
        let hosts: Vec<_> = (0..SERVERS).map(|it| server(it).to_string()).collect();
        command.envs([
            ("UP", words(|it| it.up)),
            ("DOWN", words(|it| it.down)),
            ("HOSTS", hosts.join(" ")),
        ]);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .process_group(0);
        let follower = Self(
            home.router
                .run(|| command.spawn())
                .with_context(|| format!("cannot start {contender}"))?,
        );
        // A machine's first run must load modules and read programs.
        let is_ready = || {
            home.router
                .run(|| Snapshot::take(Pair::LINK))
                .is_ok_and(|it| it.working)
        };
        for _ in 0..10 {
            std::thread::sleep(HEAD_START);
            if contender != ADAPT || is_ready() {
                break;
            }
        }
        Ok(Some(follower))
    }

    /// Of its first process.
    fn cpu_seconds(&mut self) -> Result<f64> {
        ensure!(
            self.0.try_wait()?.is_none(),
            "the program that follows the line has ended"
        );
        let mut seconds = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let times = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            seconds += times.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9;
        }
        Ok(seconds)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.0.id().cast_signed());
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            let _ = killpg(group, signal);
            std::thread::sleep(traffic::GRACE);
        }
        let _ = self.0.wait();
    }
}

/// Gives each server its distance, with `extra` milliseconds, and the last its trouble.
fn lay_paths(row: &Row, home: &Home, extra: u32) -> Result<()> {
    // With a rate, `netem` keeps packets in order.
    let jitter = if row.trouble == Some(Trouble::Jitter) {
        "20ms rate 10gbit"
    } else {
        ""
    };
    let delay = |it: &u32| format!("delay {}ms {jitter} limit 100000", it + extra);
    home.lay_ways_back(row.servers.iter().cycle().take(SERVERS.into()).map(delay))?;
    let (troubled, how) = match row.trouble {
        Some(Trouble::Loss) => (0, "loss 1% limit 100000"),
        Some(Trouble::SlowFarEnd) => (row.servers.len() - 1, "rate 5mbit limit 150"),
        Some(Trouble::BusyFarEnd) => (row.servers.len() - 1, "rate 20mbit limit 300"),
        _ => return Ok(()),
    };
    let way = |it| if it >= troubled { how } else { "limit 100000" }.to_owned();
    home.lay_ways_forth((0..SERVERS.into()).map(way))
}

/// Takes the line along its course, and tells the shaper if it is to be told.
fn steer(row: &Row, home: &Home, is_told: bool, [start, end]: [Instant; 2]) -> Result<()> {
    let (grain, mut before) = (row.course.grain(), None);
    for time in (1..)
        .map(|it| grain * it)
        .take_while(|it| start + *it < end)
    {
        std::thread::sleep(time.saturating_sub(start.elapsed()));
        if row.trouble == Some(Trouble::NewRoute) && time == WARM_UP + Duration::from_secs(2) {
            lay_paths(row, home, 60)?;
        }
        let bits = row.course.rate(time, grain);
        if before.replace(bits).is_none_or(|it| it == bits) {
            continue;
        }
        if !matches!(row.course, Course::Trace(..)) {
            home.carry(rates(row.direction, bits))?;
        }
        let (Rates { up, down }, mut options) = (shaped(row.direction, bits), Options::default());
        let is_up = row.direction == Direction::Up;
        options.download = (!is_up).then_some(Download::To(Rate::from_bits(down)));
        let tell = || {
            control::set_with(
                Pair::LINK,
                &Tuning::default(),
                is_up.then_some(Rate::from_bits(up)),
                &options,
            )
        };
        is_told.then(|| home.router.run(tell)).transpose()?;
    }
    Ok(())
}

fn run(plan: &Plan, programs: &Programs, row: &Row, contender: &str) -> Result<Figures> {
    let first = row.course.rate(Duration::ZERO, WARM_UP);
    let carries = rates(
        row.direction,
        if matches!(row.course, Course::Trace(..)) {
            1 << 30
        } else {
            first
        },
    );
    let line = Line {
        carries,
        shaped: if row.is_steady() {
            carries.percent(Rates { up: 99, down: 99 })
        } else {
            shaped(row.direction, first)
        },
        round_trip_ms: 0,
        measured: row.direction,
        atm: false,
    };
    let queue = match contender {
        UNSHAPED | ADAPT => Queue::Fifo,
        RIVAL => Queue::Base(Base::Cake),
        _ => Queue::Rifo(""),
    };
    let home = Home::new(line, 1, queue, &attach)?;
    home.add_servers()?;
    lay_paths(row, &home, 0)?;
    let mut follower = Follower::start(plan, row, &home, contender)?;
    let mut cpu_seconds = || {
        follower
            .as_mut()
            .map_or(Ok(f64::NAN), Follower::cpu_seconds)
    };
    let radio = match &row.course {
        Course::Trace(_, times) => Some((home.divert()?, times)),
        _ => None,
    };
    // As the modem, it holds half a second of the usual rate.
    let limit = (row.course.range()[1] / 16).max(1 << 16) as usize;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let (before, start) = (cpu_seconds()?, Instant::now());
    let span = [
        start,
        start + WARM_UP + row.course.window() + traffic::GRACE,
    ];
    let mut figures = unless_busy(|| {
        std::thread::scope(|scope| {
            let radio = scope
                .spawn(|| Ok(radio.map_or(Ok(()), |it| radio::relay(&it.0, it.1, limit, span))?));
            let course = scope.spawn(|| steer(row, &home, contender == TOLD, span));
            let figures = runtime.block_on(traffic::play(row, &home, programs, start));
            for thread in [radio, course] {
                thread.join().map_err(|_| anyhow!("a thread panicked"))??;
            }
            figures
        })
    })?;
    let cpu = 100.0 * (cpu_seconds()? - before) / start.elapsed().as_secs_f64();
    figures.extend((contender == ADAPT).then(|| ("cpu_percent".into(), cpu)));
    Ok(figures)
}

fn rows(plan: &Plan) -> Result<Vec<Row>> {
    let traces = plan.trace.iter().map(|it| Course::read(it));
    Ok(rows::all(plan.full, &traces.collect::<Result<Vec<_>>>()?))
}

pub fn measure(plan: &Plan) -> Result<()> {
    // A bad trace is refused before any machine starts. This one's kernel may lack `netem`.
    let rows = rows(plan)?;
    let Some(packages) = plan.packages.as_ref().filter(|_| plan.in_vm) else {
        return Ok(());
    };
    let programs = LazyLock::new(|| Programs::install(packages));
    for (seed, row) in plan
        .runs(1)
        .flat_map(|seed| rows.iter().map(move |it| (seed, it)))
    {
        for contender in row
            .contenders()
            .iter()
            .filter(|it| **it != RIVAL || plan.rival.is_some())
        {
            attempt(plan, &row.to_string(), contender, seed, || {
                run(
                    plan,
                    programs.as_ref().map_err(|it| anyhow!("{it:#}"))?,
                    row,
                    contender,
                )
            });
        }
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    // Only its name is needed of a trace.
    let named = |it: &&str| {
        Some(Course::Trace(
            it.split_once(": trace ")?.1.rsplit_once(", ")?.0.into(),
            Vec::new(),
        ))
    };
    let traces: Vec<_> = samples
        .rows(super::GOODPUT)
        .iter()
        .filter_map(named)
        .collect();
    let mut targets: Vec<_> = rows::all(true, &traces)
        .iter()
        .flat_map(Row::targets)
        .collect();
    let mut seen = std::collections::HashSet::new();
    targets.retain(|it| {
        let was_run = samples.contenders(&it.row).contains(&RIVAL);
        (was_run || it.columns.rivals != [RIVAL])
            && seen.insert((it.row.clone(), it.columns.rivals))
    });
    verdicts::report(samples, &targets)
}
