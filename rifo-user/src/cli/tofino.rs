//! `tofino setup`, `tofino tune` and `tofino stats`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Subcommand};
use rifo_user::settings::Tuning;
use rifo_user::tofino::{Layout, Switch};

use super::{apply, output};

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
    /// Take the section [switch] of this file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    tuning: Tuning,
}

impl Tofino {
    pub fn run(self) -> anyhow::Result<()> {
        let (Self::Setup(request) | Self::Tune(request) | Self::Stats(request)) = &self;
        let (layout, tuning) = match &request.config {
            Some(file) => apply::read(file)?
                .switch
                .context("the file has no section [switch]; add one")?,
            None => Default::default(),
        };
        let switch = Switch::new(
            &request.layout.clone().over(layout),
            &request.tuning.over(tuning),
        )?;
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
