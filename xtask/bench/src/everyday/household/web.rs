//! Pages and large downloads, with nghttp2, ngtcp2 and aria2.

use std::fmt::{self, Display};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::programs::{Programs, Running};
use super::scene::{Route, Scene};
use crate::modem::Direction;

/// How many objects the page has of each size. Most are small, and a few have most of the bytes.
#[rustfmt::skip]
const PAGE: [(usize, u64); 6] = [
    (1, 50_000), (20, 4_000), (14, 20_000), (9, 60_000), (3, 150_000), (2, 300_000),
];
/// More than any row has the time to fetch.
const LARGE: u64 = 2_000_000_000;
/// The most that it opens to one server.
pub const ARIA2_CONNECTIONS: usize = 16;
/// The emulated CPU has no instructions for AES, and would take a part of the time that is measured.
const CIPHER: &str = "--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+CHACHA20-POLY1305";

#[derive(Clone, Copy)]
pub enum Protocol {
    Http2,
    Http3,
}

impl Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Http2 => "HTTP/2",
            Self::Http3 => "HTTP/3",
        })
    }
}

/// The name and size of each object of the page.
fn objects() -> impl Iterator<Item = (String, u64)> {
    let sizes = PAGE.into_iter().flat_map(|(count, size)| vec![size; count]);
    sizes
        .enumerate()
        .map(|(index, size)| (format!("object{index}"), size))
}

pub fn page_size() -> u64 {
    objects().map(|it| it.1).sum()
}

/// Writes what the servers need into the programs' root.
pub fn write_site(root: &Path) -> Result<()> {
    // nghttpd writes its pages for errors to temporary files.
    for folder in ["etc", "site", "tmp"] {
        fs::create_dir(root.join(folder))?;
    }
    File::create(root.join("etc/mime.types"))?;
    for (name, size) in objects().chain([("large".into(), LARGE)]) {
        File::create(root.join("site").join(name))?.set_len(size)?;
    }
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=server \
                   -keyout key -out certificate";
    let mut openssl = Command::new("openssl");
    let made = openssl
        .args(request.split_whitespace())
        .current_dir(root)
        .output();
    let made = made.context("cannot run openssl")?;
    ensure!(
        made.status.success(),
        "{}",
        String::from_utf8_lossy(&made.stderr)
    );
    Ok(())
}

async fn serve(
    scene: &Scene<'_>,
    route: Route<'_>,
    command: fn(SocketAddr) -> String,
) -> Result<(Running, SocketAddr)> {
    ensure!(
        route.direction == Direction::Down,
        "these clients only download"
    );
    let at = SocketAddr::new(route.address, scene.port());
    Ok((
        scene.programs.serve(route.server, &command(at), at).await?,
        at,
    ))
}

fn http1_server(at: SocketAddr) -> String {
    format!("busybox httpd -f -p {at} -h /site")
}

fn http2_server(at: SocketAddr) -> String {
    format!(
        "nghttpd --htdocs=/site --address={} {} /key /certificate",
        at.ip(),
        at.port()
    )
}

fn http3_server(at: SocketAddr) -> String {
    format!(
        "gtlsserver --quiet {CIPHER} --htdocs=/site {} {} /key /certificate",
        at.ip(),
        at.port()
    )
}

fn http3_client(at: SocketAddr, folder: &str, urls: &str) -> String {
    format!(
        "gtlsclient --quiet {CIPHER} --exit-on-all-streams-close --download={folder} {} {} {urls}",
        at.ip(),
        at.port()
    )
}

/// The page, on a server that runs for as long as this lives.
pub struct Page<'a> {
    programs: &'a Programs,
    route: Route<'a>,
    protocol: Protocol,
    at: SocketAddr,
    _server: Running,
}

impl<'a> Page<'a> {
    pub async fn serve(scene: &Scene<'a>, route: Route<'a>, protocol: Protocol) -> Result<Self> {
        let command = match protocol {
            Protocol::Http2 => http2_server,
            Protocol::Http3 => http3_server,
        };
        let (server, at) = serve(scene, route, command).await?;
        Ok(Self {
            programs: scene.programs,
            route,
            protocol,
            at,
            _server: server,
        })
    }

    /// Starts a client, which asks for every object at once on a new connection. Either client may
    /// give up and still report success, so the bytes are counted.
    pub async fn fetch(&self) -> Result<()> {
        let folder = self.programs.folder()?;
        let urls = objects().map(|(name, _)| format!("https://{}/{name}", self.at));
        let urls = urls.collect::<Vec<_>>().join(" ");
        let command = match self.protocol {
            // A browser's windows. With its own 64 KB it could not fill the line.
            Protocol::Http2 => {
                format!(
                    "nghttp --no-verify-peer --window-bits=23 --connection-window-bits=24 {urls}"
                )
            }
            Protocol::Http3 => http3_client(self.at, &folder.inside(), &urls),
        };
        let mut client = self
            .programs
            .start(self.route.device, &command, Some(&folder))?;
        client.wait().await?;
        let (fetched, size) = (folder.length()?, page_size());
        ensure!(fetched == size, "{fetched} of {size} bytes were fetched");
        Ok(())
    }
}

/// Downloads into the folder without end.
pub async fn quic(scene: &Scene<'_>, route: Route<'_>, folder: &str) -> Result<()> {
    let (_server, at) = serve(scene, route, http3_server).await?;
    let command = http3_client(at, folder, &format!("https://{at}/large"));
    scene
        .programs
        .start(route.device, &command, None)?
        .wait()
        .await
}

/// Carries a file in the route's direction, and keeps none of it.
pub async fn quic_without_end(programs: &Programs, route: Route<'_>, port: u16) -> Result<()> {
    let at = SocketAddr::new(route.address, port);
    let _server = programs.serve(route.server, &http3_server(at), at).await?;
    let (flags, path) = match route.direction {
        Direction::Up => ("--http-method=POST --data=/site/large", "object0"),
        Direction::Down => ("", "large"),
    };
    let command = format!(
        "gtlsclient --quiet {CIPHER} {flags} {} {port} https://{at}/{path}",
        at.ip()
    );
    programs.start(route.device, &command, None)?.wait().await
}

/// As [`quic`]. It writes what arrives at once, so that the folder shows its progress.
pub async fn aria2(scene: &Scene<'_>, route: Route<'_>, folder: &str) -> Result<()> {
    let (_server, at) = serve(scene, route, http1_server).await?;
    let command = format!(
        "aria2c --no-conf --quiet --async-dns=false --file-allocation=none --disk-cache=0 \
         --auto-save-interval=0 --split={ARIA2_CONNECTIONS} \
         --max-connection-per-server={ARIA2_CONNECTIONS} --dir={folder} http://{at}/large"
    );
    scene
        .programs
        .start(route.device, &command, None)?
        .wait()
        .await
}
