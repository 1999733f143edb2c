//! Runs the shipped program in the kernel on packets that go nowhere (`BPF_PROG_TEST_RUN`).

use aya::maps::{Array, MapData};
use aya::programs::TestRunOptions;
use rifo_common::config::Config;
use rifo_common::maps::{Shared, Tally};
use rifo_common::packet::Framing;
use rifo_common::rule::Registers;

use crate::Result;
use crate::error::During;
use crate::kernel::bpf::config;
use crate::kernel::bpf::maps::{self, Maps, Raw};
use crate::kernel::bpf::program::{Build, Program, Spec};
use crate::kernel::netlink::Netlink;
use crate::settings::{LinkFacts, Rate, Read, Settings, Tuning};

/// The link that a rig pretends to be on.
fn gigabit() -> LinkFacts {
    LinkFacts {
        rate: Rate::from_bits(1_000_000_000),
        frame: 1514,
        limit: None,
    }
}

/// What the kernel knows of a packet besides its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context {
    /// The mark.
    pub mark: u32,
    /// The priority.
    pub priority: u32,
    /// The queue's length, for [`Rig::with_given_lengths`].
    pub length: u32,
}

/// The result of a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// Whether the last repetition passed the packet on.
    pub passed: bool,
    /// The frame afterwards.
    pub frame: Vec<u8>,
}

/// A loaded program with maps of its own.
pub struct Rig {
    program: Program,
    link: u32,
    /// `None` for the empty program.
    maps: Option<(Maps, Array<MapData, Raw<Shared>>)>,
}

fn spec(build: Build, settings: &Settings) -> Result<Spec<'static>> {
    let (fixed, live) = config::build(settings, &gigabit(), Framing::Ethernet)?;
    Ok(Spec {
        build,
        fixed,
        live,
        stretches: 0,
        inherit: &[],
    })
}

/// Each constructor fails if the kernel does not load the program.
impl Rig {
    /// The program, told the queue's length with each packet. `adjust` may change its constants.
    pub fn with_given_lengths(
        settings: &Settings,
        adjust: impl FnOnce(&mut Config),
    ) -> Result<Self> {
        let mut spec = spec(Build::Plain, settings)?;
        let mut config = Config::of(&spec.fixed, &spec.live);
        adjust(&mut config);
        config.apply(&mut spec.fixed, &mut spec.live);
        Self::new(Program::apart(&spec)?, 0)
    }

    /// The program, reading the qdisc of a real interface.
    pub fn on_interface(interface: &str, tuning: &Tuning, read: Option<Read>) -> Result<Self> {
        let link = Netlink::open()?.link(interface)?;
        let spec = spec(Build::Plain, &tuning.resolve(&gigabit()))?;
        Self::new(Program::for_qdisc(spec, None, read)?.0, link.index)
    }

    /// A program that returns at once.
    pub fn empty() -> Result<Self> {
        Ok(Self {
            program: Program::apart(&spec(Build::Empty, &Tuning::default().or_paper())?)?,
            link: 0,
            maps: None,
        })
    }

    fn new(program: Program, link: u32) -> Result<Self> {
        let maps = program.maps()?;
        let state = maps.array(maps::STATE)?;
        Ok(Self {
            program,
            link,
            maps: Some((maps, state)),
        })
    }

    /// Runs the program `repeat` times on a frame, in the namespace of the calling thread.
    pub fn run(&self, frame: &[u8], context: &Context, repeat: u32) -> Result<Run> {
        const TC_ACT_SHOT: u32 = 2;
        // The start of `struct __sk_buff`, in words: mark, priority, ifindex and cb[0].
        let mut words = [0u32; 13];
        [words[2], words[8], words[10], words[12]] =
            [context.mark, context.priority, self.link, context.length];
        let mut after = vec![0; frame.len()];
        let result = self.program.test_run(TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut after),
            ctx_in: Some(words.map(u32::to_ne_bytes).as_flattened()),
            repeat,
            ..TestRunOptions::default()
        })?;
        Ok(Run {
            passed: result.return_value != TC_ACT_SHOT,
            frame: after,
        })
    }

    /// The registers now.
    pub fn registers(&self) -> Result<Registers> {
        let Some((_, state)) = &self.maps else {
            return Ok(Registers::INITIAL);
        };
        let Raw(state) = state.get(&0, 0).during("read the registers")?;
        Ok(Registers::from_word(state.registers))
    }

    /// The counters now, indexed as [`rifo_common::maps::Counters::tallies`] is.
    pub fn tallies(&self) -> Result<Vec<Tally>> {
        self.maps.as_ref().map_or(Ok(Vec::new()), |(maps, _)| {
            Ok(maps.counters()?.tallies.into())
        })
    }
}
