//! `attach`, `set` and `detach`.

use clap::Args;
use rifo_user::control::{self, Applied, Request};
use rifo_user::settings::{Options, Rate, Setting, Tuning};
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
    #[arg(value_name = "IFACE")]
    interface: String,
}

impl Detach {
    pub fn run(self) -> anyhow::Result<()> {
        output::warn(&control::detach(&self.interface)?);
        output::tell(format_args!("{}: detached", Plain(&self.interface)));
        Ok(())
    }
}

fn report(interface: &str, applied: &Applied) {
    output::warn(&applied.warnings);
    output::tell(format_args!(
        "{}: {}",
        Plain(interface),
        output::applied(applied)
    ));
}
