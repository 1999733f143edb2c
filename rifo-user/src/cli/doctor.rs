//! `doctor`.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use clap::{Args, value_parser};
use rifo_user::doctor::{self, Finding, Level};
use rifo_user::snapshot::SCHEMA;
use rifo_user::text::Plain;
use serde_json::json;

use super::{output, signals};

#[derive(Args)]
#[command(
    after_help = "The exit status is 1 if RIFO cannot run, and 0 if there are at most warnings."
)]
pub struct Doctor {
    /// The interface (default: every one that has RIFO)
    #[arg(value_name = "IFACE")]
    interface: Option<String>,
    /// Watch the queue for this long
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Doctor {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (stop, watch) = (
            Arc::<AtomicBool>::default(),
            Duration::from_secs(self.seconds),
        );
        let (interface, stopped) = (self.interface, stop.clone());
        let examine = move || doctor::examine_unless(interface.as_deref(), watch, &stopped);
        let outcome = signals::run(async |mut signals| {
            let mut work = tokio::task::spawn_blocking(examine);
            tokio::select! {
                findings = &mut work => Ok(Ok(findings??)),
                signal = signals.requested() => {
                    stop.store(true, Relaxed);
                    work.await.map(|_| Err(signal)).map_err(Into::into)
                }
            }
        })?;
        let findings = match outcome {
            Ok(findings) => findings,
            Err(signal) => return Ok(ExitCode::from(128 + signal)),
        };
        match print(&findings, self.json) {
            Err(error) if !output::is_unread(&error) => return Err(error),
            _ => {}
        }
        let usable = findings.iter().all(|it| it.level < Level::Problem);
        Ok(if usable {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

fn print(findings: &[Finding], json: bool) -> anyhow::Result<()> {
    if json {
        output::json(&json!({"schema": SCHEMA, "findings": findings}))?;
    } else {
        let mut out = io::stdout().lock();
        for group in findings.chunk_by(|a, b| a.interface == b.interface) {
            writeln!(
                out,
                "{}",
                Plain(group[0].interface.as_deref().unwrap_or("This host"))
            )?;
            for finding in group {
                let level = match finding.level {
                    Level::Ok => "ok",
                    Level::Warning => "WARNING",
                    Level::Problem => "PROBLEM",
                };
                writeln!(out, "  {level:8} {:11} {}", finding.check, finding.found)?;
                if let Some(remedy) = &finding.remedy {
                    writeln!(out, "{:22} -> {remedy}", "")?;
                }
            }
        }
        if findings.iter().all(|it| it.interface.is_none()) {
            output::tell("To check an interface too, name it: rifo-user doctor IFACE");
        }
    }
    Ok(())
}
