//! `export`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use rifo_user::config::Config;
use rifo_user::export::{Feeds, FileFeed, serve_with};
use rifo_user::settings::Tuning;
use rifo_user::snapshot::Snapshot;
use rifo_user::tofino::{Access, Layout, Remote};
use tokio::net::TcpListener;

use super::watched::Watched;
use super::{journal, output, signals};

#[derive(Args)]
pub struct Export {
    /// Where to listen: ADDRESS:PORT, a port on loopback, or :PORT for every IPv4 address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9743", value_parser = address)]
    listen: SocketAddr,
    /// Also say whether the host is as this file says, and serve the metrics of its switch
    #[arg(long, value_name = "FILE", conflicts_with = "address")]
    config: Option<PathBuf>,
    /// Read that file again when it changes; a bad one is reported, and the hosts are still served
    #[arg(long, requires = "config")]
    reload: bool,
    #[command(flatten)]
    access: Access,
}

pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on =
        |host: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((host, port)));
    on(Ipv4Addr::LOCALHOST, text)
        .or_else(|| on(Ipv4Addr::UNSPECIFIED, text.strip_prefix(':')?))
        // A template cannot know whether its address will need brackets.
        .or_else(|| {
            text.replace(['[', ']'], "")
                .parse::<SocketAddrV4>()
                .ok()
                .map(Into::into)
        })
        .or_else(|| text.to_socket_addrs().ok()?.next())
        .ok_or("give an address and a port, such as 127.0.0.1:9743 or [::]:9743")
}

pub async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await.with_context(|| {
        format!("cannot listen on {address}; choose another address with --listen")
    })?;
    let address = listener.local_addr()?;
    output::tell(format_args!("serving http://{address}/metrics"));
    Ok(listener)
}

/// The switch of a file, or the one from before if the file is bad.
fn named(config: anyhow::Result<Config>, before: Option<Remote>) -> Option<Remote> {
    let config = config.inspect_err(|error| output::tell(format_args!("warning: {error:#}")));
    config.map_or(before, |it| it.remote())
}

impl Export {
    pub fn run(self) -> anyhow::Result<()> {
        // Without privileges every scrape would fail, so fail now.
        rifo_user::privileges::require_inspection()?;
        Snapshot::survey()?;
        signals::run(async |mut stop| {
            journal::decouple();
            let feeds = Feeds::default();
            let (mut remote, mut file) = self.switch(&feeds.file)?;
            let listener = listen(self.listen).await?;
            let read = async {
                loop {
                    let (current, forever) = (remote.clone(), std::future::pending::<()>());
                    let follow = async {
                        feeds
                            .switch
                            .follow(current.as_ref(), |news| output::tell(news))
                            .await;
                        forever.await;
                    };
                    let change = async {
                        let Some(file) = &mut file else {
                            return std::future::pending().await;
                        };
                        while remote == current {
                            remote = named(file.changed().await.0, remote.take());
                        }
                    };
                    tokio::select! {
                        () = follow => {}
                        () = change => {}
                    }
                }
            };
            tokio::select! {
                _ = stop.requested() => Ok(()),
                never = serve_with(listener, feeds.clone()) => match never {},
                () = read => Ok(()),
            }
        })
    }

    /// The switch to begin with, and the file that may name another.
    fn switch(&self, feed: &FileFeed) -> anyhow::Result<(Option<Remote>, Option<Watched>)> {
        Ok(match &self.config {
            Some(path) => {
                let (file, config) = Watched::start(path, self.reload, feed)?;
                let config = if self.reload { config } else { Ok(config?) };
                (named(config, None), Some(file))
            }
            None => (
                Remote::new(self.access.clone(), Layout::default(), Tuning::default()),
                None,
            ),
        })
    }
}
