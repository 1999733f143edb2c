//! When each port will have finished sending.

use crate::packet::{NEVER, Time};

const PORT_BITS: u32 = 16;
/// Times must stay below this.
pub const HORIZON: Time = NEVER >> PORT_BITS;

/// A tournament tree. Nearly every event is one of these, and unlike a heap it has no branch to
/// mispredict. Each word is a time and a port, so ties always go to the lower port.
pub struct Agenda(Vec<u64>);

impl Agenda {
    pub fn new(ports: usize) -> Self {
        Self(vec![u64::MAX; 2 * ports.next_power_of_two()])
    }

    /// The earliest time, which is [`HORIZON`] if every port is idle, and its port.
    pub fn first(&self) -> (Time, u16) {
        (self.0[1] >> PORT_BITS, self.0[1] as u16)
    }

    pub fn set(&mut self, port: u16, time: Time) {
        let mut word = time << PORT_BITS | u64::from(port);
        let mut node = self.0.len() / 2 + usize::from(port);
        while node > 1 {
            self.0[node] = word;
            word = word.min(self.0[node ^ 1]);
            node /= 2;
        }
        self.0[1] = word;
    }
}
