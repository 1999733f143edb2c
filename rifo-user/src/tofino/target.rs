//! The chips, and what differs between them.

use super::entries::WORKER_PORT;
use super::refuse_if;
use super::tables::NO_ROUTE;
use crate::Result;

/// What the program was compiled for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Target {
    /// Tofino 1, with cells of 80 bytes
    #[default]
    Tofino1,
    /// Tofino 2, with cells of 176 bytes
    Tofino2,
    /// The software switch, which counts packets
    Bmv2,
}

impl Target {
    pub(super) const fn cell(self) -> Option<u32> {
        match self {
            Self::Tofino1 => Some(80),
            Self::Tofino2 => Some(176),
            Self::Bmv2 => None,
        }
    }

    /// The unit of `B`.
    #[must_use]
    pub const fn unit_name(self) -> &'static str {
        if self.cell().is_some() {
            "cells"
        } else {
            "packets"
        }
    }

    /// As `--target` takes it.
    #[cfg(feature = "switch")]
    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Tofino1 => "tofino1",
            Self::Tofino2 => "tofino2",
            Self::Bmv2 => "bmv2",
        }
    }

    /// The length of a queue that holds one full packet.
    pub(super) fn full_packet(self) -> u32 {
        self.cell().map_or(1, |cell| 1518u32.div_ceil(cell))
    }

    pub(super) fn check_port(self, port: u16) -> Result<()> {
        let local = port & 0x7f;
        let (exists, reserved) = match self {
            Self::Tofino1 => (local < 72, local >= WORKER_PORT),
            Self::Tofino2 => (local < 72, false),
            Self::Bmv2 => (true, local == WORKER_PORT),
        };
        refuse_if(port >= NO_ROUTE || !exists, || {
            format!(
                "the switch has no port {port}; use its device port numbers (the column D_P of \
                 `pm show`), which are below 511"
            )
        })?;
        refuse_if(reserved, || {
            format!(
                "port {port} is for recirculation, and only workers may use it; choose a front port"
            )
        })
    }
}
