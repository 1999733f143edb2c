//! `export`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use anyhow::Context;
use clap::Args;
use rifo_user::snapshot::Snapshot;
use tokio::net::TcpListener;

use super::{output, signals};

#[derive(Args)]
pub struct Export {
    /// Where to listen: ADDRESS:PORT, a port on loopback, or :PORT for every IPv4 address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9743", value_parser = address)]
    listen: SocketAddr,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on =
        |host: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((host, port)));
    on(Ipv4Addr::LOCALHOST, text)
        .or_else(|| on(Ipv4Addr::UNSPECIFIED, text.strip_prefix(':')?))
        .or_else(|| text.to_socket_addrs().ok()?.next())
        .ok_or("give an address and a port, such as 127.0.0.1:9743 or [::]:9743")
}

impl Export {
    pub fn run(self) -> anyhow::Result<()> {
        // Without privileges every scrape would fail, so fail now.
        rifo_user::privileges::require_inspection()?;
        Snapshot::survey()?;
        signals::run(async |mut stop| {
            let listener = TcpListener::bind(self.listen).await.with_context(|| {
                format!(
                    "cannot listen on {}; choose another address with --listen",
                    self.listen
                )
            })?;
            output::tell(format_args!(
                "serving http://{}/metrics",
                listener.local_addr()?
            ));
            tokio::select! {
                _ = stop.requested() => Ok(()),
                never = rifo_user::export::serve(listener) => match never {},
            }
        })
    }
}
