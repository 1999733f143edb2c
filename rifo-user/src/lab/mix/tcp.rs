//! The TCP half of a [`Mix`]: uploads, short flows and messages.

#![expect(clippy::cast_possible_truncation, reason = "experiments are small")]

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use super::{FIRST_PORT, Mix, Outcome};

/// A connection starts with its own number, so none sends less.
const ID: u64 = 4;
static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

/// Something that is sent whole, and timed.
struct Piece {
    due: Instant,
    size: u64,
    started: OnceLock<Instant>,
    finished: OnceLock<Instant>,
}

struct Connection {
    opens: Instant,
    port: u16,
    pieces: Vec<Piece>,
    received: AtomicU64,
}

impl Connection {
    fn new(opens: Instant, port: u16, pieces: impl IntoIterator<Item = (Instant, u64)>) -> Self {
        let piece = |(due, size): (_, u64)| Piece {
            due,
            size: size.max(ID),
            started: OnceLock::new(),
            finished: OnceLock::new(),
        };
        Self {
            opens,
            port,
            pieces: pieces.into_iter().map(piece).collect(),
            received: AtomicU64::new(0),
        }
    }
}

/// The uploads, then the flows, then the messages.
fn connections(mix: &Mix, start: Instant) -> Vec<Connection> {
    let begin = start + mix.warm_up;
    let uploads = (0..mix.uploads as u16).map(|index| {
        let opens = start + Duration::from_millis(5) * index.into();
        Connection::new(opens, FIRST_PORT + index % mix.ports, [(opens, u64::MAX)])
    });
    let flows = (mix.flows.iter())
        .map(|(at, size)| Connection::new(begin + *at, FIRST_PORT, [(begin + *at, *size)]));
    let messages = mix.messages.map(|(size, interval)| {
        let times = (0..).map(|count| start + interval * count);
        let times = times.take_while(|due| *due < begin + mix.window);
        Connection::new(start, FIRST_PORT, times.map(|due| (due, size)))
    });
    uploads.chain(flows).chain(messages).collect()
}

pub fn listen(mix: &Mix) -> io::Result<Vec<std::net::TcpListener>> {
    let listen = |port| {
        let listener = std::net::TcpListener::bind((mix.to, port))?;
        SockRef::from(&listener).listen(4096)?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    };
    (FIRST_PORT..FIRST_PORT + mix.ports).map(listen).collect()
}

/// To be called in the sender's namespace.
pub fn play(
    mix: &Mix,
    listeners: Vec<std::net::TcpListener>,
    start: Instant,
) -> io::Result<Outcome> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let all: Arc<[Connection]> = connections(mix, start).into();
        let mut tasks = JoinSet::new();
        for listener in listeners {
            tasks.spawn(serve(TcpListener::from_std(listener)?, all.clone()));
        }
        for (id, connection) in all.iter().enumerate() {
            let to = SocketAddr::new(mix.to, connection.port);
            tasks.spawn(send(id, to, mix.congestion_control, all.clone()));
        }
        let outcome = watch(mix, &all, start + mix.warm_up).await;
        while let Some(task) = tasks.try_join_next() {
            task??;
        }
        Ok(outcome)
    })
}

async fn watch(mix: &Mix, all: &[Connection], begin: Instant) -> Outcome {
    let received = || all.iter().map(|it| it.received.load(Relaxed));
    sleep_until(begin.into()).await;
    let before: Vec<_> = received().collect();
    sleep_until((begin + mix.window).into()).await;
    let delivered: Vec<_> = received().zip(before).map(|(is, was)| is - was).collect();

    let (flows, messages) = all[mix.uploads..].split_at(mix.flows.len());
    let timed = |connections| pieces_from(connections, begin);
    let unfinished = || {
        let pieces = timed(flows).chain(timed(messages));
        pieces.filter(|it| it.finished.get().is_none()).count()
    };
    while unfinished() > 0 && begin.elapsed() < mix.window + mix.grace {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let now = Instant::now();
    let time =
        |it: &Piece| *it.finished.get().unwrap_or(&now) - *it.started.get().unwrap_or(&it.due);
    Outcome {
        flows: timed(flows).map(time).collect(),
        messages: timed(messages).map(time).collect(),
        unfinished: unfinished(),
        tcp_bytes: delivered.iter().sum(),
        uploads: delivered[..mix.uploads].into(),
        streams: Vec::new(),
    }
}

fn pieces_from(connections: &[Connection], begin: Instant) -> impl Iterator<Item = &Piece> {
    let pieces = connections.iter().flat_map(|it| &it.pieces);
    pieces.filter(move |it| it.due >= begin)
}

async fn send(
    id: usize,
    to: SocketAddr,
    algorithm: &str,
    all: Arc<[Connection]>,
) -> io::Result<()> {
    let connection = &all[id];
    sleep_until(connection.opens.into()).await;
    let socket = if to.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    let options = SockRef::from(&socket);
    options.set_tcp_congestion(algorithm.as_bytes())?;
    options.set_tcp_nodelay(true)?;
    // Keeps the send buffer, which an emulator is slow to fill, from stalling the other flows.
    options.set_tcp_notsent_lowat(128 << 10)?;
    if connection.pieces[0].size == u64::MAX {
        // What is still unsent at the end must not go on loading the link.
        options.set_linger(Some(Duration::ZERO))?;
    }
    connection.pieces[0].started.get_or_init(Instant::now);
    let mut stream = socket.connect(to).await?;
    for (index, piece) in connection.pieces.iter().enumerate() {
        let chunk = |left: u64| &ZEROS[..left.min(ZEROS.len() as u64) as usize];
        let mut left = piece.size;
        if index == 0 {
            let mut first = chunk(left).to_vec();
            first[..ID as usize].copy_from_slice(&(id as u32).to_be_bytes());
            stream.write_all(&first).await?;
            left -= first.len() as u64;
        } else if piece.due > Instant::now() {
            // The timer's own lateness is not the network's.
            sleep_until(piece.due.into()).await;
            piece.started.get_or_init(Instant::now);
        }
        while left > 0 {
            left -= stream.write(chunk(left)).await? as u64;
        }
    }
    Ok(())
}

async fn serve(listener: TcpListener, all: Arc<[Connection]>) -> io::Result<()> {
    loop {
        tokio::spawn(receive(listener.accept().await?.0, all.clone()));
    }
}

async fn receive(mut stream: TcpStream, all: Arc<[Connection]>) -> io::Result<()> {
    let connection = &all[stream.read_u32().await? as usize];
    let mut buffer = Vec::with_capacity(connection.pieces[0].size.min(1 << 16) as usize);
    let (mut total, mut wanted) = (ID, 0);
    for piece in &connection.pieces {
        wanted += piece.size;
        while total < wanted {
            buffer.clear();
            match stream.read_buf(&mut buffer).await? {
                0 => return Ok(()),
                count => total += count as u64,
            }
            connection.received.store(total, Relaxed);
        }
        piece.finished.get_or_init(Instant::now);
    }
    Ok(())
}
