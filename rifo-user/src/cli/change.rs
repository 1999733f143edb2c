//! `attach`, `set` and `detach`.

use clap::Args;
use rifo_user::Error;
use rifo_user::control::{self, Applied, Request};
use rifo_user::settings::{Options, Rate, Setting, Tuning};
use rifo_user::snapshot::Snapshot;
use rifo_user::text::Plain;

use super::output;

#[derive(Args)]
pub struct Attach {
    /// The interface whose packets are scheduled
    #[arg(value_name = "IFACE")]
    interface: String,
    #[command(flatten)]
    pub options: Options,
    #[command(flatten)]
    request: Request,
}

impl Attach {
    pub fn run(self) -> anyhow::Result<()> {
        report(
            &self.interface,
            &control::attach_with(&self.interface, &self.request, &self.options)?,
        );
        Ok(())
    }
}

#[derive(Args)]
pub struct Set {
    /// The interface
    #[arg(value_name = "IFACE")]
    interface: String,
    /// Shape to this rate; the defaults follow it
    #[arg(long, alias = "upload", allow_negative_numbers = true)]
    rate: Option<Rate>,
    /// Put these settings back to their defaults, such as buffer,lanes
    #[arg(
        long,
        value_name = "FLAGS",
        value_delimiter = ',',
        hide_possible_values = true
    )]
    unset: Vec<Setting>,
    #[command(flatten)]
    pub options: Options,
    #[command(flatten)]
    tuning: Tuning,
}

impl Set {
    pub fn run(self) -> anyhow::Result<()> {
        report(
            &self.interface,
            &control::set_and_unset(
                &self.interface,
                &self.tuning,
                self.rate,
                &self.options,
                &self.unset,
            )?,
        );
        Ok(())
    }
}

#[derive(Args)]
pub struct Detach {
    /// The interface
    #[arg(value_name = "IFACE", required_unless_present = "all")]
    interface: Option<String>,
    /// Every interface of this network namespace that has anything of RIFO's
    #[arg(long, conflicts_with = "interface")]
    all: bool,
}

impl Detach {
    pub fn run(self) -> anyhow::Result<()> {
        if let Some(interface) = &self.interface {
            return Ok(detach(interface)?);
        }
        let survey = Snapshot::survey()?;
        let whole = survey.snapshots.into_iter().map(|it| it.interface);
        let mut left = 0;
        // One that fails is no reason to leave the others shaped.
        for name in whole.chain(survey.problems.into_iter().map(|it| it.0)) {
            match detach(&name) {
                // An ifb that was left over goes with the first that is detached.
                Ok(()) | Err(Error::NoInterface(_) | Error::NotAttached(_)) => {}
                Err(error) => {
                    output::tell(format_args!("{}: {}", Plain(&name), error.explained()));
                    left += 1;
                }
            }
        }
        anyhow::ensure!(left == 0, "RIFO is still on {left} interface(s)");
        Ok(())
    }
}

fn detach(interface: &str) -> rifo_user::Result<()> {
    output::warn(&control::detach(interface)?);
    output::tell(format_args!("{}: detached", Plain(interface)));
    Ok(())
}

fn report(interface: &str, applied: &Applied) {
    output::warn(&applied.warnings);
    output::tell(format_args!(
        "{}: {}",
        Plain(interface),
        output::applied(applied)
    ));
}
