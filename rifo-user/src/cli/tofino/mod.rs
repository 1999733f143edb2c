//! `tofino setup`, `tofino tune` and `tofino stats`.

pub mod running;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use rifo_user::settings::Tuning;
use rifo_user::tofino::{Access, Layout, Remote, Switch};

use super::{apply, output, signals};

#[derive(Subcommand)]
pub enum Tofino {
    /// Install the tables, routes and settings; with --switch, only what differs is written
    Setup(Request),
    /// Change settings under traffic; a script gives the others their defaults, and --switch keeps
    /// them
    Tune(Request),
    /// Read each port's counters, registers and queue length
    Stats {
        #[command(flatten)]
        request: Request,
        /// With --switch: print a JSON object for each port, as the script does
        #[arg(long, requires = "address")]
        json: bool,
    },
}

#[derive(Args)]
#[command(
    after_help = "On a Tofino a bare B counts cells. The defaults are -T 500 -k 0.1 --rank header, \
    and a B of 20 full packets.\n\nWithout --switch this prints a script. Copy it to the switch and \
    run `bfshell -b /ABSOLUTE/PATH`, or feed it to simple_switch_CLI for BMv2."
)]
pub struct Request {
    /// Take the section [switch] of this file, but for its address; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    tuning: Tuning,
}

impl Tofino {
    const fn request(&self) -> &Request {
        let (Self::Setup(request) | Self::Tune(request) | Self::Stats { request, .. }) = self;
        request
    }

    pub fn run(self) -> anyhow::Result<()> {
        let request = self.request();
        let (layout, tuning) = match &request.config {
            Some(file) => apply::read(file)?
                .switch
                .context("the file has no section [switch]; add one")?,
            None => Default::default(),
        };
        let (layout, tuning) = (
            request.layout.clone().over(layout),
            request.tuning.over(tuning),
        );
        match Remote::new(request.access.clone(), layout.clone(), tuning) {
            Some(remote) => signals::finish(self.talk(&remote, tuning)),
            None => self.print(&Switch::new(&layout, &tuning)?),
        }
    }

    async fn talk(&self, remote: &Remote, tuning: Tuning) -> anyhow::Result<()> {
        let written = match self {
            Self::Setup(_) => remote.setup().await?,
            Self::Tune(Request { layout, .. }) => {
                ensure!(
                    layout.ports.is_empty()
                        && layout.routes.is_empty()
                        && layout.worker_period.is_none(),
                    "tune changes the settings of all ports; use setup for ports, routes and workers"
                );
                ensure!(
                    tuning != Tuning::default(),
                    "nothing is given to change; add -T, -B, -k, --rank or --observe"
                );
                remote.tune().await?
            }
            Self::Stats { json, .. } => return running::show(remote, &remote.read().await?, *json),
        };
        running::report(remote, &written, "wrote");
        Ok(())
    }

    fn print(&self, switch: &Switch) -> anyhow::Result<()> {
        let script = match self {
            Self::Setup(_) => switch.setup_script()?,
            Self::Tune(_) => switch.tune_script(),
            Self::Stats { .. } => switch.stats_script()?,
        };
        if !matches!(self, Self::Stats { .. }) {
            output::warn(&switch.warnings());
            output::tell(switch.summary());
        }
        Ok(io::stdout().write_all(script.as_bytes())?)
    }
}
