//! `replay`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, ValueEnum};
use rifo_common::rule::Registers;
use rifo_user::replay::{Arrival, Engine, Kernel, Model, Step, Tofino, Trace};
use rifo_user::settings::Tuning;

pub const HEADER: &str = "rank,qlen,min,max,counter,verdict";

#[derive(Clone, Copy, ValueEnum)]
enum Which {
    /// The rule, in this process
    Model,
    /// The eBPF program, in the kernel (needs root)
    Kernel,
    /// A model of the switch's pipeline, on the entries that `tofino setup` installs
    Tofino,
}

#[derive(Args)]
#[command(
    after_help = "The defaults here are those on the trace's first line, or else -T 500 -B 20 \
    -k 0.1. Only they and --arithmetic bear on a verdict; the other tuning flags are accepted and \
    have no effect."
)]
pub struct Replay {
    /// CSV with the columns rank and qlen, or - for standard input
    file: PathBuf,
    /// What decides
    #[arg(long, value_enum, default_value = "model")]
    engine: Which,
    #[command(flatten)]
    tuning: Tuning,
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        let (name, input) = super::input::open(&self.file)?;
        let trace = Trace::new(input);
        let stated = trace.as_ref().map(Trace::tuning).unwrap_or_default();
        let settings = self.tuning.over(stated).or_paper();
        let mut engine: Box<dyn Engine> = match self.engine {
            Which::Model => Box::new(Model::new(&settings)),
            Which::Kernel => Box::new(Kernel::new(&settings)?),
            Which::Tofino => Box::new(Tofino::new(&settings)?),
        };
        let mut trace = trace.with_context(|| name.clone())?;
        let mut out = BufWriter::new(io::stdout().lock());
        writeln!(out, "{HEADER}")?;
        for packet in &mut trace {
            let packet = packet.with_context(|| name.clone())?;
            row(&mut out, packet, engine.offer(packet)?)?;
            writeln!(out)?;
        }
        super::output::warn(trace.warning().as_slice());
        Ok(out.flush()?)
    }
}

/// The columns of [`HEADER`].
pub fn row(out: &mut impl Write, packet: Arrival, step: Step) -> io::Result<()> {
    let Registers { min, max, counter } = step.registers;
    let verdict = if step.admitted { "admit" } else { "drop" };
    write!(
        out,
        "{},{},{min},{max},{counter},{verdict}",
        packet.rank, packet.length
    )
}
