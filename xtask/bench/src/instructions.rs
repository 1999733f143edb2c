//! `bench instructions`: the work for one small packet, from `send` to the far end of the link.
//!
//! It runs on the counted clock, where a nanosecond is an instruction, so the figures do not depend
//! on the processor.

use std::fmt::Write;
use std::net::UdpSocket;
use std::time::Instant;

use anyhow::{Result, ensure};
use rifo_user::config::Config;
use rifo_user::control::{Adapter, Mode, Request};
use rifo_user::lab::Pair;
use rifo_user::settings::{Adapting, Download, Options};
use rifo_user::snapshot::Snapshot;
use rifo_user::watch::Watch;
use socket2::SockRef;

use crate::Plan;
use crate::network::{Base, Network, Path, Queue, Setup};
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};

const ROW: &str = "instructions";
const PACKETS: u32 = 20_000;
const FIFO: &str = "tbf and FIFO";
const HTB: &str = "htb and fq_codel";
const BEST_CAKE: &str = "cake with diffserv4 nat dual-srchost";
const BULK: &str = "RIFO, bulk lane";
const WATCHED: &str = "RIFO under top";
const ADAPTING: &str = "RIFO under adapt";
const ONE_RULE: &str = "RIFO, one rule";
const MANY_RULES: &str = "RIFO, 1000 rules";
/// The contender that one is held against, and the ratio that it must keep.
type Target = Option<(&'static str, f64)>;
#[rustfmt::skip]
const CONTENDERS: [(&str, Queue<'static>, Target); 15] = [
    (FIFO, Queue::Fifo, None),
    ("tbf and fq_codel", Queue::Base(Base::FqCodel), None),
    (HTB, Queue::Base(Base::HtbOverFqCodel), None),
    ("cake", Queue::Base(Base::Cake), None),
    (BEST_CAKE, Queue::Base(Base::Cake), None),
    ("RIFO", Queue::Rifo(""), Some((HTB, 1.2))),
    (WATCHED, Queue::Rifo(""), None),
    (ADAPTING, Queue::Rifo(""), None),
    ("RIFO at 1 Gbit/s", Queue::Rifo("--rate 1gbit"), Some((HTB, 1.2))),
    ("RIFO at 1 Gbit/s, with downloads", Queue::Rifo("--rate 1gbit --download 1gbit"), Some((HTB, 1.2))),
    // At this rate the sender takes more than a light flow may, and still never waits.
    (BULK, Queue::Rifo("--rate 100mbit"), Some((HTB, 1.2))),
    (ONE_RULE, Queue::Rifo(""), None),
    (MANY_RULES, Queue::Rifo(""), Some((ONE_RULE, 1.1))),
    ("RIFO, one lane", Queue::Rifo("--lanes 1"), None),
    ("RIFO, mark", Queue::Rifo("--rank mark"), Some((FIFO, 1.06))),
];

/// Only the last one matches, and the others ask about every field in turn.
fn add_rules(count: u32) -> Result<()> {
    let mut file = format!(
        "version = 3\n[interfaces.{}]\nrate = '10gbit'\n",
        Pair::LINK
    );
    for number in 1..count {
        let address = std::net::Ipv4Addr::from(0x0a00_0000 + 2 * number);
        let matches = match number % 6 {
            0 => format!("device = '{address}'"),
            1 => format!("peer = '{address}'"),
            2 => format!("port = {}", 100 + 2 * number),
            3 => format!("mark = {}", 100 + number),
            4 => format!("service = 'unit{number}'"),
            _ => format!("cgroup = '/jobs/{number}'"),
        };
        writeln!(
            file,
            "[[rules]]\nname = '{number}'\n{matches}\nclass = 'background'"
        )?;
    }
    file += "[[rules]]\nname = 'last'\nport = 9\nclass = 'urgent'";
    Config::parse(&file)?
        .roster()
        .select()?
        .apply(Mode::Change)?;
    Ok(())
}

fn count(contender: &str, queue: Queue<'_>) -> Result<f64> {
    let network = Network::new(Setup::new(Path::Local, 10_000, 0), queue)?;
    let sender = &network.pair.sender;
    let source = sender.run(|| UdpSocket::bind((Pair::SENDER[0], 0)))?;
    if contender == BEST_CAKE {
        let link = Pair::LINK;
        sender.sh(&format!(
            "exec tc qdisc change dev {link} root cake diffserv4 nat dual-srchost"
        ))?;
    }
    match contender {
        ONE_RULE => sender.run(|| add_rules(1))?,
        MANY_RULES => sender.run(|| add_rules(1000))?,
        _ => {}
    }
    // The far end discards a frame for another station, so its stack does not pad the count.
    let (link, to) = (Pair::LINK, Pair::RECEIVER[0]);
    sender.sh(&format!(
        "exec ip neighbour add {to} lladdr 02:00:00:00:00:09 dev {link}"
    ))?;
    source.connect((to, 9))?;
    SockRef::from(&source).set_mark(7)?;
    let send = || (0..PACKETS).try_for_each(|_| source.send(&[0; 18]).map(drop));
    // In this process, where it does not look at the queue, so only the packets' work is counted.
    let watch = || {
        let mut watch = Watch::start(Some(link))?;
        watch.subjects[0].count_flows(true);
        anyhow::Ok(watch)
    };
    let watch = (contender == WATCHED)
        .then(|| sender.run(watch))
        .transpose()?;
    // It is not run either, and its tap does all its work on packets.
    let adapt = || {
        let (mut request, mut options) = (Request::default(), Options::default());
        options.download = Some(Download::Off);
        let options = Adapting::default().everywhere(&mut request.rate, options);
        anyhow::Ok(Adapter::attach(
            link,
            &request,
            &options.map_err(anyhow::Error::msg)?,
        )?)
    };
    let _adapter = (contender == ADAPTING)
        .then(|| sender.run(adapt))
        .transpose()?;
    send()?;
    let start = Instant::now();
    send()?;
    let each = start.elapsed().as_nanos() as f64 / f64::from(PACKETS);
    if let Some(mut watch) = watch {
        let seen = sender.run(move || {
            watch
                .refresh()
                .map(|()| watch.subjects[0].report.flow_count)
        });
        ensure!(seen? > 0, "no flow was counted");
    }
    if matches!(queue, Queue::Rifo(_)) {
        // A drop is cheap, and must not flatter the count.
        let snapshot = sender.run(|| Snapshot::take(Pair::LINK))?;
        let (admitted, bulk) = (snapshot.packets.admitted, snapshot.lanes.last());
        ensure!(
            snapshot
                .rules
                .last()
                .is_none_or(|it| it.seen.packets >= PACKETS.into()),
            "the last rule did not match"
        );
        let was_bulk = bulk.is_some_and(|it| it.packets >= PACKETS.into());
        ensure!(
            was_bulk == (contender == BULK),
            "the packets took the other lane"
        );
        ensure!(
            admitted >= u64::from(2 * PACKETS),
            "RIFO did not admit every packet"
        );
    }
    Ok(each)
}

pub fn measure(plan: &Plan) -> Result<()> {
    for run in plan.runs(4).filter(|_| plan.takes(ROW)) {
        for (contender, queue, _) in CONTENDERS {
            emit(ROW, contender, run, [(ROW, count(contender, queue)?)]);
        }
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let line = |(contender, _, target): (&str, _, Target)| {
        let count = format!("{:.0}", samples.spread(ROW, contender, ROW));
        let [ratio, verdict] = target.map_or_else(Default::default, |(other, most)| {
            let ratio = samples.ratio(ROW, contender, other, ROW).median;
            [
                format!("{ratio:.3} times {other}"),
                verdict([(most.to_string().as_str(), ratio <= most)]),
            ]
        });
        vec![contender.into(), count, ratio, verdict]
    };
    let mut report = Report::default();
    report.table(
        &["Queue", "Instructions a packet", "Ratio", "Target"],
        CONTENDERS.map(line).into(),
    );
    report
}
