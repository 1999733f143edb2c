//! Builds Ethernet frames.

use bytes::{BufMut, Bytes, BytesMut};

/// An IP packet between the two hosts of a [`super::Pair`].
#[derive(Clone, Debug)]
pub struct Datagram {
    /// IPv6, not IPv4.
    pub v6: bool,
    /// The code point and the ECN bits.
    pub traffic_class: u8,
    /// The IP protocol.
    pub protocol: u8,
    /// The transport header and the payload.
    pub body: BytesMut,
}

#[expect(
    clippy::cast_possible_truncation,
    reason = "a test packet is below 64 KB"
)]
impl Datagram {
    /// A UDP packet over IPv4, without a checksum.
    #[must_use]
    pub fn udp(port: u16, payload: &[u8]) -> Self {
        let mut packet = Self::with_ports(17, port);
        packet.body.put_u16(8 + payload.len() as u16);
        packet.body.put_u16(0);
        packet.body.put_slice(payload);
        packet
    }

    /// A TCP segment over IPv4 with the ACK flag, without a checksum.
    #[must_use]
    pub fn tcp(port: u16, payload: &[u8]) -> Self {
        let mut packet = Self::with_ports(6, port);
        packet.body.put_bytes(0, 8);
        packet.body.put_slice(&[5 << 4, 0x10]);
        packet.body.put_bytes(0, 6);
        packet.body.put_slice(payload);
        packet
    }

    fn with_ports(protocol: u8, port: u16) -> Self {
        let mut body = BytesMut::new();
        body.put_u16(40_000);
        body.put_u16(port);
        Self {
            v6: false,
            traffic_class: 0,
            protocol,
            body,
        }
    }

    /// The packet with an Ethernet header.
    #[must_use]
    pub fn frame(&self) -> Bytes {
        let mut frame = BytesMut::with_capacity(54 + self.body.len());
        frame.put_slice(&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
        if self.v6 {
            frame.put_u16(0x86dd);
            frame.put_u32(6 << 28 | u32::from(self.traffic_class) << 20);
            frame.put_u16(self.body.len() as u16);
            frame.put_slice(&[self.protocol, 64]);
            frame.put_u128(0x2001_0db8 << 96 | 1);
            frame.put_u128(0x2001_0db8 << 96 | 2);
        } else {
            frame.put_u16(0x0800);
            frame.put_slice(&[0x45, self.traffic_class]);
            frame.put_u16(20 + self.body.len() as u16);
            frame.put_slice(&[0, 0, 0, 0, 64, self.protocol, 0, 0]);
            frame.put_slice(&[192, 0, 2, 1, 192, 0, 2, 2]);
            let words = frame[14..].as_chunks().0.iter();
            let sum: u32 = words.map(|word| u32::from(u16::from_be_bytes(*word))).sum();
            let folded = (sum & 0xffff) + (sum >> 16);
            let checksum = !((folded + (folded >> 16)) as u16);
            frame[24..26].copy_from_slice(&checksum.to_be_bytes());
        }
        frame.put_slice(&self.body);
        frame.freeze()
    }
}
