//! Lines for whoever follows a command's work. What becomes of them changes neither the work nor the
//! exit status.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// The lines that may wait for a reader who has stalled.
const BACKLOG: usize = 10_000;
/// How long a command that ends waits for such a reader.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub enum Stream {
    Results,
    Messages,
}

#[derive(Default)]
struct Counts {
    waiting: AtomicUsize,
    lost: AtomicUsize,
}

static QUEUES: OnceLock<[(SyncSender<String>, Arc<Counts>); 2]> = OnceLock::new();

impl Stream {
    pub fn write(self, line: String) {
        let Some((queue, counts)) = QUEUES.get().map(|it| &it[self as usize]) else {
            return self.write_now(line);
        };
        counts.waiting.fetch_add(1, Relaxed);
        if queue.try_send(line).is_err() {
            counts.waiting.fetch_sub(1, Relaxed);
            counts.lost.fetch_add(1, Relaxed);
        }
    }

    fn write_now(self, line: String) {
        let line = line + "\n";
        let _ = match self {
            Self::Results => io::stdout().write_all(line.as_bytes()),
            Self::Messages => io::stderr().write_all(line.as_bytes()),
        };
    }

    fn queue(self) -> (SyncSender<String>, Arc<Counts>) {
        let ((queue, lines), counts) = (mpsc::sync_channel(BACKLOG), Arc::<Counts>::default());
        let own = counts.clone();
        std::thread::spawn(move || {
            for line in lines {
                self.write_now(line);
                if let lost @ 1.. = own.lost.swap(0, Relaxed) {
                    Self::Messages.write(format!(
                        "warning: {lost} lines were lost, since nobody read them"
                    ));
                }
                own.waiting.fetch_sub(1, Relaxed);
            }
        });
        (queue, counts)
    }
}

/// From now on each stream is written by a thread of its own, so that a service never waits for it.
pub fn decouple() {
    QUEUES.get_or_init(|| [Stream::Results, Stream::Messages].map(Stream::queue));
}

/// Gives the lines that still wait their chance.
pub fn flush() {
    let (start, queues) = (Instant::now(), QUEUES.get().into_iter().flatten());
    while queues.clone().any(|it| it.1.waiting.load(Relaxed) != 0) && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Whether [`decouple`] has been called.
pub fn is_decoupled() -> bool {
    QUEUES.get().is_some()
}
