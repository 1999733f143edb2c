//! What someone says of their switch, on the command line or in a file.

use std::num::NonZeroU32;

use super::{Route, Target};

/// The switch and its ports.
#[derive(Clone, Debug, Default, PartialEq, Eq, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Layout {
    /// What the program was compiled for (default: the switch's own, or for a script tofino1)
    #[arg(long, ignore_case = true)]
    pub target: Option<Target>,

    /// Schedule the queue of this device port; repeat it, or give a list (default: every port that
    /// a route leads to)
    #[arg(long = "port", value_name = "PORT", value_delimiter = ',')]
    pub ports: Vec<u16>,

    /// Send an IP prefix or a MAC address to a port, as in 192.0.2.0/24=8; repeat it, or give a list
    #[arg(long = "route", value_name = "DESTINATION=PORT", value_delimiter = ',')]
    pub routes: Vec<Route>,

    /// Tofino 1: the pipes that the chip has (a script's default: 2, or 4 if a port needs them)
    #[arg(long, value_name = "N")]
    pub pipes: Option<u16>,

    /// Tofino 1: the nanoseconds between two workers of a port (default: 100 for each port, and at
    /// least 1000)
    #[arg(long, value_name = "NS")]
    pub worker_period: Option<NonZeroU32>,

    /// The name of the P4 program, if the scheduler is part of your own (default: rifo)
    #[arg(long, value_name = "NAME")]
    pub program: Option<String>,
}

impl Layout {
    /// These choices, with `older` filling the gaps.
    #[must_use]
    pub fn over(self, older: Self) -> Self {
        Self {
            target: self.target.or(older.target),
            ports: if self.ports.is_empty() {
                older.ports
            } else {
                self.ports
            },
            routes: if self.routes.is_empty() {
                older.routes
            } else {
                self.routes
            },
            pipes: self.pipes.or(older.pipes),
            worker_period: self.worker_period.or(older.worker_period),
            program: self.program.or(older.program),
        }
    }
}
