//! A stand-in for a switch on loopback, to try `rifo-user tofino --switch` and other clients on.
//!
//! ```sh
//! cargo run --release --example switch p4/bfrt/tofino1-exact.json
//! ```

use std::fs::read_to_string;
use std::path::PathBuf;

use clap::Parser;
use rifo_lab::switch::{Load, TestSwitch};

#[derive(Parser)]
struct Arguments {
    /// The program's bfrt.json
    program: PathBuf,
    /// A description of the driver's tables, in place of our own short one
    #[arg(long)]
    driver: Option<PathBuf>,
    #[arg(long, default_value_t = 50052)]
    port: u16,
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let mut load = Load::new(read_to_string(arguments.program)?);
    if let Some(driver) = arguments.driver {
        load.driver = read_to_string(driver)?;
    }
    let switch = TestSwitch::start(load, arguments.port)?;
    println!("Listening on {}. Press Enter to stop.", switch.address());
    std::io::stdin().read_line(&mut String::new())?;
    Ok(())
}
