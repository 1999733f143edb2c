//! A line that delivers only when a trace says so. It takes the place of the modem's token bucket, which
//! could not be changed often enough.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use super::course::{CHANCE_BYTES, chances};

const ETHERNET: usize = 14;

/// Hands a tun device's packets back to it from `start` until `end`, and holds up to `limit` bytes.
pub fn relay(
    mut tun: &File,
    times: &[u64],
    limit: usize,
    [start, end]: [Instant; 2],
) -> io::Result<()> {
    let (mut queue, mut held) = (VecDeque::<Vec<u8>>::new(), 0);
    // The chances that have been taken or have gone by, and what the first packet has had of them.
    let (mut past, mut credit, mut buffer) = (0, 0, [0; 2048]);
    while Instant::now() < end {
        let elapsed = start.elapsed();
        let next = Duration::from_millis(elapsed.as_millis() as u64 + 1).saturating_sub(elapsed);
        let pause = if queue.is_empty() {
            Duration::from_millis(50)
        } else {
            next
        };
        let ready = ppoll(
            &mut [PollFd::new(tun.as_fd(), PollFlags::POLLIN)],
            Some(pause.into()),
            None,
        )?;
        let so_far = chances(times, start.elapsed().as_millis() as u64 + 1);
        credit += (so_far - std::mem::replace(&mut past, so_far)) as usize * CHANCE_BYTES;
        while let Some(packet) = queue.pop_front_if(|it| it.len() + ETHERNET <= credit) {
            (credit, held) = (credit - packet.len() - ETHERNET, held - packet.len());
            tun.write_all(&packet)?;
        }
        if queue.is_empty() {
            credit = 0;
        }
        if ready != 0 {
            let length = tun.read(&mut buffer)?;
            if held + length <= limit {
                queue.push_back(buffer[..length].into());
                held += length;
            }
        }
    }
    Ok(())
}
