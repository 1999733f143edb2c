//! Frames put on the link as they are, and connections that run while a test does its work.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::socket::{LinkAddr, MsgFlags, sendto, setsockopt, sockopt};
use rifo_user::lab::{Host, Pair};
use socket2::{Domain, SockRef, Socket, Type};

use crate::support::{Lab, eventually};

/// A packet socket on one end of the link.
pub struct Wire(pub Socket, LinkAddr);

impl Wire {
    /// On the sender's end.
    pub fn open(lab: &Lab) -> Self {
        Self::on(&lab.0.sender)
    }

    pub fn on(host: &Host) -> Self {
        host.run(|| {
            let links = nix::ifaddrs::getifaddrs().unwrap();
            let mut ours = links.filter(|it| it.interface_name == Pair::LINK);
            let address = ours.find_map(|it| it.address?.as_link_addr().copied());
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
            setsockopt(&socket, sockopt::SndBufForce, &(16 << 20)).unwrap();
            Self(socket, address.unwrap())
        })
    }

    /// Returns whether the hook and the qdisc took it.
    pub fn send(&self, frame: &[u8]) -> bool {
        sendto(self.0.as_raw_fd(), frame, &self.1, MsgFlags::empty()).is_ok()
    }
}

/// An Ethernet frame of the least size or more, from its type on.
pub fn frame(parts: &[&[u8]]) -> Vec<u8> {
    let mut frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1], &parts.concat()[..]].concat();
    frame.resize(frame.len().max(60), 0);
    frame
}

/// A CUBIC upload, which lasts until this is dropped or for two hours.
pub struct Upload {
    received: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Upload {
    pub fn start(lab: &Lab, pause: Duration) -> Self {
        let listener = (lab.0.receiver).run(|| TcpListener::bind((Pair::RECEIVER[0], 0)));
        let listener = listener.unwrap();
        let to = listener.local_addr().unwrap();
        let mut source = lab.0.sender.run(|| TcpStream::connect(to)).unwrap();
        SockRef::from(&source).set_tcp_congestion(b"cubic").unwrap();
        let (mut sink, _) = listener.accept().unwrap();
        let patience = Some(Duration::from_millis(100));
        source.set_write_timeout(patience).unwrap();
        sink.set_read_timeout(patience).unwrap();
        let (received, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let repeat = |mut step: Box<dyn FnMut() -> std::io::Result<()> + Send>| {
            let (stop, start) = (stop.clone(), Instant::now());
            std::thread::spawn(move || {
                while !stop.load(Relaxed) && start.elapsed() < Duration::from_hours(2) {
                    use std::io::ErrorKind::{Interrupted, WouldBlock};
                    if step().is_err_and(|it| !matches!(it.kind(), WouldBlock | Interrupted)) {
                        return;
                    }
                }
            })
        };
        let (count, mut buffer) = (received.clone(), vec![0; 1 << 16]);
        let threads = vec![
            repeat(Box::new(move || {
                std::thread::sleep(pause);
                source.write(&[0; 16_000]).map(drop)
            })),
            repeat(Box::new(move || {
                count.fetch_add(sink.read(&mut buffer)? as u64, Relaxed);
                Ok(())
            })),
        ];
        Self {
            received,
            stop,
            threads,
        }
    }

    /// Waits until so many more bytes have arrived.
    #[track_caller]
    pub fn delivers(&self, bytes: u64, when: &str) {
        let goal = self.received.load(Relaxed) + bytes;
        eventually(&format!("TCP flows {when}"), || {
            assert!(!self.threads[0].is_finished(), "the connection died {when}");
            self.received.load(Relaxed) >= goal
        });
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
