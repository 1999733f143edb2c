//! The `rifo-user` command.

mod cli;

fn main() -> std::process::ExitCode {
    cli::Cli::read().run()
}
