//! The HTTP endpoint. Whatever clients do, its memory and descriptors are bounded, and a new
//! connection is always served.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;

use super::pods::{self, Totals};
use super::waits::Waits;
use super::{FileFeed, SwitchFeed};
use crate::error::During;
use crate::pods::Contact;
use crate::snapshot::Snapshot;

/// One more pushes the oldest out.
const CONNECTIONS: usize = 128;
/// From the connection to the last byte of the answer. Prometheus gives up after as long.
const DEADLINE: Duration = Duration::from_secs(10);
const LARGEST_REQUEST: usize = 8 << 10;
/// A page that is still being sent is shared for this long, so slow readers hold few between them.
const SHARING: Duration = Duration::from_secs(1);

struct Page(Arc<String>);

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// What a server shows beside the interfaces.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Feeds {
    /// The latest reading of a switch.
    pub switch: SwitchFeed,
    /// What keeps the host from being as wished, for `/readyz`.
    pub obstacles: Option<watch::Receiver<Vec<String>>>,
    /// What `/readyz` says beside them, and is no obstacle.
    pub notes: Option<watch::Receiver<Vec<String>>>,
    /// The state of the configuration file.
    pub file: FileFeed,
    /// That of the watcher of pods, if the file asks for one.
    #[doc(hidden)]
    pub pods: Option<watch::Receiver<Option<Contact>>>,
}

impl Feeds {
    fn readiness(&self) -> Option<(StatusCode, Bytes)> {
        let mut lines = self.obstacles.as_ref()?.borrow().clone();
        let status = if lines.is_empty() {
            lines.push("Every interface is set up.".into());
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        lines.extend(self.notes.iter().flat_map(|it| it.borrow().clone()));
        Some((status, (lines.join("\n") + "\n").into()))
    }
}

/// A page for as long as it is being sent, and the time at which it was finished.
type Made = (Instant, Weak<String>);

struct Latest {
    page: Arc<Mutex<Option<Made>>>,
    feeds: Feeds,
    waits: Arc<Waits>,
    totals: Totals,
}

impl Latest {
    /// One is made at a time, and on another thread, so that probes are answered meanwhile.
    async fn page(self: Arc<Self>) -> crate::Result<Page> {
        let mut latest = self.page.clone().lock_owned().await;
        let recent = latest.as_ref().filter(|(made, _)| made.elapsed() < SHARING);
        if let Some(page) = recent.and_then(|(_, page)| page.upgrade()) {
            return Ok(Page(page));
        }
        let make = move || {
            let survey = Snapshot::survey()?;
            let mut page = super::page(&survey, &self.feeds.switch, &self.waits, &self.totals);
            if let Some(contact) = (self.feeds.pods.as_ref()).and_then(|it| it.borrow().clone()) {
                pods::add_contact(&mut page, &contact);
            }
            self.feeds.file.add_to(&mut page, &survey)?;
            let mut text = page.text();
            text.shrink_to_fit();
            let page = Arc::new(text);
            *latest = Some((Instant::now(), Arc::downgrade(&page)));
            Ok(Page(page))
        };
        (tokio::task::spawn_blocking(make).await).during("read the interfaces")?
    }
}

async fn respond<Body>(request: Request<Body>, latest: Arc<Latest>) -> Response<Full<Bytes>> {
    let readable = matches!(*request.method(), Method::GET | Method::HEAD);
    let (status, body) = match request.uri().path() {
        _ if !readable => (
            StatusCode::METHOD_NOT_ALLOWED,
            "This endpoint is read-only.\n".into(),
        ),
        "/metrics" => match latest.page().await {
            Ok(page) => (StatusCode::OK, Bytes::from_owner(page)),
            Err(error) => {
                let text = error.explained() + "\n";
                (StatusCode::INTERNAL_SERVER_ERROR, text.into())
            }
        },
        "/healthz" => (StatusCode::OK, "Running.\n".into()),
        "/readyz" if let Some(readiness) = latest.feeds.readiness() => readiness,
        "/" => (StatusCode::OK, "RIFO's metrics are at /metrics.\n".into()),
        _ => (
            StatusCode::NOT_FOUND,
            "RIFO's metrics are at /metrics.\n".into(),
        ),
    };
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response.headers_mut().extend([
        (
            CONTENT_TYPE,
            HeaderValue::from_static(prometheus_text::CONTENT_TYPE),
        ),
        (ALLOW, HeaderValue::from_static("GET, HEAD")),
    ]);
    response
}

async fn converse(stream: TcpStream, latest: Arc<Latest>) {
    let service = service_fn(|request| {
        let response = respond(request, latest.clone());
        async { Ok::<_, Infallible>(response.await) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(LARGEST_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    // A client's failure is its own, and a line of log for each would be one more thing to flood.
    let _ = tokio::time::timeout(DEADLINE, connection).await;
}

/// Serves `/metrics` for ever. Each scrape looks at the interfaces anew, on a thread that the
/// runtime's own starts, so the runtime's namespace is the one that is shown.
pub async fn serve(listener: TcpListener) -> Infallible {
    serve_with(listener, Feeds::default()).await
}

/// As [`serve`], with more to show.
pub async fn serve_with(listener: TcpListener, feeds: Feeds) -> Infallible {
    let latest = Arc::new(Latest {
        page: Arc::default(),
        feeds,
        waits: Arc::default(),
        totals: Totals::default(),
    });
    tokio::select! {
        never = accept(listener, &latest) => never,
        never = latest.waits.clone().keep_looking() => never,
    }
}

async fn accept(listener: TcpListener, latest: &Arc<Latest>) -> Infallible {
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors or memory, for now.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() == CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(converse(stream, latest.clone())));
        // So that each client has its turn before a flood of newer ones can push it out.
        tokio::task::yield_now().await;
    }
}
