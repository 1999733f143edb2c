//! Checks that a switch can do what is asked of it.

use std::num::NonZeroU32;

use rifo_common::queue::Unit;
use rifo_common::rank::DEFAULT_HEADER_PORT;
use rifo_common::rule::Params;

use super::entries::{self, Rule};
use super::tables::{MOST_ROUTES, NO_ROUTE};
use super::{Layout, Route, Target, bfrt, bmv2, refuse_if, route, score};
use crate::settings::{Buffer, Rank, Settings, Toggle, Tuning};
use crate::text::Plain;
use crate::{Error, Result};

pub(super) const PROGRAM: &str = "rifo";

/// Settings that a switch can honour.
#[derive(Clone, Debug)]
pub struct Switch {
    pub(super) target: Target,
    pub(super) rule: Rule,
    pub(super) ports: Vec<u16>,
    pub(super) routes: Vec<Route>,
    pub(super) pipes: u16,
    pub(super) worker_period: u32,
    pub(super) program: String,
    pub(super) settings: Settings,
    /// Whether `B` was given without a unit, and so may have been meant as packets.
    bare_buffer: bool,
}

pub(super) fn check_buffer(params: &Params) -> Result<()> {
    let most = score::largest_buffer(params.arithmetic);
    refuse_if(params.buffer > most, || {
        format!(
            "B comes to {}, and the switch's tables reach {} cells with exact arithmetic and {} \
             with pow2; lower B to {most} or less",
            params.buffer,
            score::largest_buffer(rifo_common::rule::Arithmetic::Exact),
            score::largest_buffer(rifo_common::rule::Arithmetic::Pow2),
        )
    })
}

/// The settings with `B` in the switch's unit, and the UDP port.
fn resolve(target: Target, tuning: &Tuning) -> Result<(Settings, u16)> {
    let rank = tuning.rank.unwrap_or(Rank::Header(DEFAULT_HEADER_PORT));
    let Rank::Header(port) = rank else {
        return Err(Error::Refused(format!(
            "the switch cannot rank by {rank}: it reads ranks only from the UDP header; use --rank \
             header"
        )));
    };
    for (asked, why) in [
        (
            tuning.rank_shift.is_some_and(|it| it != 0),
            "takes the header's rank as it is; leave out --rank-shift",
        ),
        (
            tuning.ecn == Some(Toggle::On),
            "changes no packet, so it cannot mark; leave out --ecn",
        ),
        (
            tuning.spare == Some(Toggle::On),
            "knows no flows, so it cannot spare; leave out --spare",
        ),
    ] {
        refuse_if(asked, || format!("the switch {why}"))?;
    }
    let length = match (tuning.buffer, target.cell()) {
        // The paper's 20 packets.
        (None, _) => 20 * target.full_packet(),
        (
            Some(Buffer {
                size,
                unit: Unit::Packets,
            }),
            _,
        ) => size.get(),
        (Some(Buffer { size, .. }), Some(cell)) => {
            refuse_if(size.get() < cell, || {
                format!("B is less than one cell of {cell} bytes; raise it")
            })?;
            size.get() / cell
        }
        (Some(_), None) => {
            return Err(Error::Refused(
                "BMv2 counts packets and not bytes; give B as a bare number".into(),
            ));
        }
    };
    let resolved = Tuning {
        buffer: Some(Buffer::new(length.into(), Unit::Packets)),
        rank: Some(rank),
        ..*tuning
    };
    Ok((resolved.or_paper(), port))
}

fn check_routes(routes: &[Route]) -> Result<()> {
    refuse_if(
        routes.len() > 3 * MOST_ROUTES
            || route::entries(routes)
                .iter()
                .any(|(_, it)| it.len() > MOST_ROUTES),
        || {
            format!(
                "the switch holds {MOST_ROUTES} routes of each kind, and an IPv6 host takes two; merge \
             some into prefixes"
            )
        },
    )?;
    for (index, route) in routes.iter().enumerate() {
        if let Some(other) = routes[..index]
            .iter()
            .find(|it| it.destination == route.destination)
        {
            return Err(Error::Refused(format!(
                "the routes {other} and {route} have one destination; remove one"
            )));
        }
    }
    Ok(())
}

impl Switch {
    /// Checks a request. A bare `B` is in cells, and one in bytes is rounded down to cells.
    ///
    /// # Errors
    ///
    /// With the reason, if the switch cannot honour a setting.
    pub fn new(layout: &Layout, tuning: &Tuning) -> Result<Self> {
        let target = layout.target.unwrap_or_default();
        let (settings, header_port) = resolve(target, tuning)?;
        check_buffer(&settings.rule())?;
        check_routes(&layout.routes)?;

        let routed: Vec<_> = layout.routes.iter().map(|route| route.port).collect();
        let mut ports = if layout.ports.is_empty() {
            &routed
        } else {
            &layout.ports
        }
        .clone();
        ports.sort_unstable();
        ports.dedup();
        let mut needed = 1;
        for port in ports.iter().chain(&routed) {
            target.check_port(*port)?;
            needed = needed.max((port >> 7) + 1);
        }
        let pipes = layout.pipes.unwrap_or(needed.next_multiple_of(2));
        refuse_if(!(needed..=4).contains(&pipes), || {
            format!(
                "the ports reach into pipe {}; give --pipes from {needed} to 4",
                needed - 1
            )
        })?;

        let count = ports.iter().map(|_| 1).sum::<u32>();
        let worker_period = layout
            .worker_period
            .map_or((100 * count).max(1000), NonZeroU32::get);
        refuse_if(worker_period < 50 * count, || {
            format!(
                "workers that often would crowd the recirculation port; raise --worker-period to {} \
                 or more",
                50 * count
            )
        })?;

        // It becomes part of a script.
        let program = layout.program.clone().unwrap_or_else(|| PROGRAM.into());
        let word = program
            .bytes()
            .all(|it| it.is_ascii_alphanumeric() || it == b'_');
        refuse_if(
            !word || !program.starts_with(|it: char| it.is_ascii_alphabetic()),
            || {
                format!(
                    "'{}' is no name of a program; give it as bfrt_python shows it, in letters, digits \
                 and _",
                    Plain(&program)
                )
            },
        )?;
        Ok(Self {
            target,
            rule: Rule {
                params: settings.rule(),
                header_port,
                enforce: !settings.observe,
            },
            ports,
            routes: layout.routes.clone(),
            pipes,
            worker_period,
            program,
            settings,
            bare_buffer: tuning.buffer.is_some_and(|it| it.unit == Unit::Packets),
        })
    }

    /// The settings in one line.
    #[must_use]
    pub fn summary(&self) -> String {
        let (it, rule) = (&self.settings, self.rule.params);
        format!(
            "rank {}, T {}, B {} {}, k {} (G {}), {}{}",
            it.rank,
            rule.tracking_range,
            rule.buffer,
            self.target.unit_name(),
            it.guaranteed,
            rule.guaranteed,
            it.arithmetic,
            if it.observe { ", observe" } else { "" }
        )
    }

    /// What the operator should know.
    #[must_use]
    pub fn warnings(&self) -> Vec<String> {
        let (buffer, packet) = (self.rule.params.buffer, self.target.full_packet());
        let small = self.bare_buffer && self.target.cell().is_some() && buffer < 4 * packet;
        let warning = small.then(|| {
            format!(
                "B counts cells, and one full packet takes {packet}; for {buffer} packets, use -B {}",
                buffer * packet
            )
        });
        warning.into_iter().collect()
    }

    pub(super) fn require_ports(&self) -> Result<()> {
        refuse_if(self.ports.is_empty(), || {
            "no port is named; give --route, or --port if the forwarding is your own".into()
        })
    }

    /// The script that installs everything: Python for `bfshell -b`, or commands for
    /// `simple_switch_CLI`.
    ///
    /// # Errors
    ///
    /// If there are no ports.
    pub fn setup_script(&self) -> Result<String> {
        self.require_ports()?;
        let changes = entries::setup(self);
        Ok(match self.target {
            Target::Bmv2 => bmv2::script(&changes),
            _ => bfrt::setup(self, &changes),
        })
    }

    /// The script that puts these settings in force under traffic.
    #[must_use]
    pub fn tune_script(&self) -> String {
        match self.target {
            Target::Bmv2 => bmv2::script(&self.rule.retune()),
            _ => bfrt::tune(self),
        }
    }

    /// The script that prints each port's counters, registers and queue length.
    ///
    /// # Errors
    ///
    /// If there are no ports.
    pub fn stats_script(&self) -> Result<String> {
        self.require_ports()?;
        let mut ports = self.ports.clone();
        ports.extend((!self.routes.is_empty()).then_some(NO_ROUTE));
        Ok(match self.target {
            Target::Bmv2 => bmv2::stats(&ports),
            _ => bfrt::stats(self, &ports),
        })
    }
}
