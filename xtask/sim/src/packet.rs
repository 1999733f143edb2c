//! Packets, and time.

/// Picoseconds: an acknowledgement takes 2.4 ns at 400 Gbit/s.
pub type Time = u64;
pub const SECOND: Time = 1_000_000_000_000;
pub const NEVER: Time = Time::MAX;

/// The most payload in a packet.
pub const MSS: u64 = 1380;
/// The largest TCP and IP headers, which is what Netbench counts.
pub const HEADERS: u16 = 120;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Syn,
    /// The third packet of the handshake.
    Established,
    #[default]
    Data,
    SynAck,
    Ack,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Packet {
    /// Bytes remaining; or under fair queueing, the start tag at the current port.
    pub rank: u64,
    /// When the data was sent. Its acknowledgement echoes it.
    pub sent: Time,
    /// In an acknowledgement: bit `n` says that segment `sequence + n` has arrived.
    pub received: u64,
    pub flow: u32,
    /// The number of the segment, or of the first one that the receiver lacks.
    pub sequence: u32,
    /// On the wire.
    pub bytes: u16,
    pub kind: Kind,
    /// Its place in its flow's route.
    pub hop: u8,
    /// CE on data, and its echo on an acknowledgement.
    pub marked: bool,
}
