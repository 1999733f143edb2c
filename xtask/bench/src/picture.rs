//! A picture of `top` in a real terminal, beside a call, page loads and three uploads.

use std::path::Path as File;
use std::time::Duration;

use anyhow::{Context, Result};
use rifo_user::lab::mix::{Mix, Stream};

use crate::network::{Network, Path, Queue, Setup};

pub fn print(rifo: &File) -> Result<()> {
    let network = Network::new(Setup::new(Path::Local, 20, 0), Queue::Rifo(""))?;
    let mut mix = Mix::new(Duration::ZERO, Duration::from_secs(7));
    (mix.uploads, mix.streams) = (3, vec![Stream::Voice, Stream::PacedVideo]);
    mix.scatter(28, &[3000, 30_000, 10_000], 1);
    let tmux = format!(
        "SHELL=/bin/sh tmux -u -f /dev/null -L rifo-{}",
        std::process::id()
    );
    // The server ends with its one window.
    let script = format!(
        "{tmux} new-session -d -x 80 -y 24 'timeout --foreground 6 env -u NO_COLOR \"{}\" top'
         sleep 5.6; {tmux} capture-pane -p -e",
        rifo.display()
    );
    let screen = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| mix.run(&network.pair));
        let screen = network.pair.sender.sh(&script)?;
        traffic.join().ok().context("the traffic failed")??;
        anyhow::Ok(screen)
    })?;
    print!(
        "{}",
        anstyle_svg::Term::new()
            .min_width_px(700)
            .render_svg(&screen)
    );
    Ok(())
}
