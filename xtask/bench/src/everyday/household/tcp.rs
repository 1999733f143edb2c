//! Plain TCP between a device and the server. Both ends are in this process, so a transfer ends
//! when its last byte has arrived, whichever way it goes.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::scene::Route;
use crate::modem::Direction;

/// What a device sends to ask for a download.
const REQUEST: u64 = 200;
static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

pub struct Connection {
    near: TcpStream,
    listener: TcpListener,
    /// The device may send before the server has accepted.
    far: Option<TcpStream>,
    direction: Direction,
    /// Whether a transfer has begun and not ended.
    busy: bool,
}

impl Connection {
    /// The device marks its packets with the code point.
    pub async fn open(route: Route<'_>, code_point: Option<u8>) -> io::Result<Self> {
        let four = route.address.is_ipv4();
        let socket = || {
            let socket = if four {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_nodelay(true)?;
            // Keeps the send buffer, which an emulator is slow to fill, from stalling the others.
            SockRef::from(&socket).set_tcp_notsent_lowat(128 << 10)?;
            io::Result::Ok(socket)
        };
        let (near, far) = (route.device.run(socket)?, route.server.run(socket)?);
        match code_point.map(|it| u32::from(it) << 2) {
            Some(class) if four => SockRef::from(&near).set_tos_v4(class)?,
            Some(class) => SockRef::from(&near).set_tclass_v6(class)?,
            None => {}
        }
        far.bind((route.address, 0).into())?;
        let listener = far.listen(1)?;
        Ok(Self {
            near: near.connect(listener.local_addr()?).await?,
            listener,
            far: None,
            direction: route.direction,
            busy: false,
        })
    }

    /// Gives both ends another than their hosts' own.
    pub async fn use_congestion_control(&mut self, name: &str) -> io::Result<()> {
        let far = self.far.insert(self.listener.accept().await?.0);
        [&*far, &self.near]
            .into_iter()
            .try_for_each(|it| SockRef::from(it).set_tcp_congestion(name.as_bytes()))
    }

    /// Moves so many bytes, and adds them to `arrived` as they come.
    pub async fn carry(&mut self, size: u64, arrived: &Cell<u64>) -> io::Result<()> {
        self.busy = true;
        let near = async {
            if self.direction == Direction::Up {
                return send(&mut self.near, size).await;
            }
            send(&mut self.near, REQUEST).await?;
            receive(&mut self.near, size, arrived).await
        };
        let far = async {
            let far = match &mut self.far {
                Some(far) => far,
                none => none.insert(self.listener.accept().await?.0),
            };
            if self.direction == Direction::Up {
                return receive(far, size, arrived).await;
            }
            receive(far, REQUEST, &Cell::new(0)).await?;
            send(far, size).await
        };
        tokio::try_join!(near, far)?;
        self.busy = false;
        Ok(())
    }
}

/// What was given up must not go on loading the line.
impl Drop for Connection {
    fn drop(&mut self) {
        for stream in self.far.iter().chain([&self.near]).filter(|_| self.busy) {
            // It fails only where the connection has ended already.
            let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
        }
    }
}

async fn send(stream: &mut TcpStream, mut left: u64) -> io::Result<()> {
    while left > 0 {
        left -= stream.write(&ZEROS[..chunk(left)]).await? as u64;
    }
    Ok(())
}

async fn receive(stream: &mut TcpStream, mut left: u64, arrived: &Cell<u64>) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(chunk(left));
    while left > 0 {
        buffer.clear();
        let count = match stream.read_buf(&mut buffer).await? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => count as u64,
        };
        arrived.update(|it| it + count);
        left -= count;
    }
    Ok(())
}

fn chunk(left: u64) -> usize {
    left.min(ZEROS.len() as u64) as usize
}
