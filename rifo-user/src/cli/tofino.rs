//! `tofino setup`, `tofino tune` and `tofino stats`.

use std::io::{self, Write};

use clap::{Args, Subcommand};
use rifo_user::settings::Tuning;
use rifo_user::tofino::{Layout, Switch};

use super::output;

#[derive(Subcommand)]
pub enum Tofino {
    /// Print the script that installs the tables, routes and settings
    Setup(Request),
    /// Print the script that changes the settings under traffic; those not given get their defaults
    Tune(Request),
    /// Print the script that reads each port's counters, registers and queue length
    Stats(Request),
}

#[derive(Args)]
#[command(
    after_help = "On a Tofino a bare B counts cells. The defaults are -T 500 -k 0.1 --rank header, \
    and a B of 20 full packets. Run the script with `bfshell -b FILE`, or feed it to \
    simple_switch_CLI for BMv2."
)]
pub struct Request {
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    tuning: Tuning,
}

impl Tofino {
    pub fn run(self) -> anyhow::Result<()> {
        let (Self::Setup(request) | Self::Tune(request) | Self::Stats(request)) = &self;
        let switch = Switch::new(&request.layout, &request.tuning)?;
        let script = match self {
            Self::Setup(_) => switch.setup_script()?,
            Self::Tune(_) => switch.tune_script(),
            Self::Stats(_) => switch.stats_script()?,
        };
        if !matches!(self, Self::Stats(_)) {
            output::warn(&switch.warnings());
            output::tell(switch.summary());
        }
        Ok(io::stdout().write_all(script.as_bytes())?)
    }
}
