//! A stand-in for a switch: BF Runtime on loopback, in front of the pipeline's model.
//!
//! It checks each request against the program's `bfrt.json`, and behaves as the service's source
//! does wherever our client depends on that. It forwards no packets.

mod check;
mod driver;
mod service;
mod state;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use rifo_user::replay::{Arrival, Step, Tofino};
use tokio::sync::oneshot;

pub use self::driver::description as driver_description;
use self::state::State;

/// What goes wrong, once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The update with this number, from now, is refused.
    Refuse(usize),
    /// The write with this number, from now, is made, and the connection closes with no answer.
    HangUp(usize),
    /// The next call is told that the device is in use.
    Busy,
    /// So many reads find the driver's lock taken.
    Locked(usize),
    /// Until it is lifted, the packet generator runs on another controller's trigger.
    Generating,
    /// No call is answered until another fault is set.
    Stall,
    /// Until it is lifted, each call fails with details that are not base64, and a megabyte of text.
    Garbled {
        /// Whether they come after the headers.
        in_trailers: bool,
    },
    /// Until it is lifted, each read is answered with empty rows that would take gigabytes to hold.
    Flood,
}

/// What a switch runs.
#[derive(Clone, Debug)]
pub struct Load {
    /// The program's name.
    pub name: String,
    /// Its `bfrt.json`.
    pub program: String,
    /// The driver's tables, in the same form.
    pub driver: String,
    /// The pipes that run it.
    pub pipes: Range<u32>,
}

impl Load {
    /// The program `rifo` with this description, on a chip with two pipes.
    #[must_use]
    pub fn new(program: String) -> Self {
        Self {
            name: "rifo".into(),
            program,
            driver: driver_description().to_string(),
            pipes: 0..2,
        }
    }
}

type Shared = Arc<Mutex<State>>;

fn lock(state: &Shared) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// It serves until it is dropped, in the network namespace of the thread that started it.
pub struct TestSwitch {
    address: SocketAddr,
    state: Shared,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl TestSwitch {
    /// Listens on this port of loopback, or on any for 0.
    ///
    /// # Errors
    ///
    /// If it cannot listen, or a description is no JSON.
    pub fn start(load: Load, port: u16) -> io::Result<Self> {
        let state = Arc::new(Mutex::new(State::new(load)?));
        let listener = TcpListener::bind(("127.0.0.1", port))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        let ((stop, stopped), shared) = (oneshot::channel(), state.clone());
        let thread = std::thread::spawn(move || {
            runtime.spawn(service::serve(listener, shared));
            let _ = runtime.block_on(stopped);
        });
        Ok(Self {
            address,
            state,
            running: Some((stop, thread)),
        })
    }

    /// Where it listens.
    #[must_use]
    pub const fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sets the fault to come, or with `None` lifts it.
    pub fn fail(&self, fault: Option<Fault>) {
        lock(&self.state).fault = fault;
    }

    /// The updates of each write since the last look, as they were sent.
    #[must_use]
    pub fn writes(&self) -> Vec<Vec<Vec<u8>>> {
        std::mem::take(&mut lock(&self.state).journal)
    }

    /// Whether a client has claimed the program.
    #[must_use]
    pub fn is_owned(&self) -> bool {
        lock(&self.state).owned
    }

    /// Every row that has been written to the tables whose names contain this, as sorted text.
    #[must_use]
    pub fn contents(&self, tables: &str) -> Vec<String> {
        lock(&self.state).contents(tables)
    }

    /// Deletes a table's entries, as another controller might.
    pub fn damage(&self, table: &str) {
        lock(&self.state).damage(table);
    }

    /// Calls `look` after each update, when packets could see the tables as they then are.
    pub fn between_updates(&self, look: impl FnMut(&mut Tofino) + Send + 'static) {
        lock(&self.state).observer = Some(Box::new(look));
    }

    /// Runs a packet of 100 bytes for this port through its pipe.
    #[must_use]
    pub fn offer(&self, port: u16, packet: Arrival) -> Step {
        lock(&self.state).offer(port, packet)
    }
}

impl Drop for TestSwitch {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
