//! Runs the parser on a socket buffer: in place if it can, and through a helper if it must.

use rifo_common::config::Config;
use rifo_common::packet::vital::Kind;
use rifo_common::packet::{self, Datagram, Skip};

use crate::skb::Skb;
use crate::{maps, vital};

#[inline(always)]
pub fn parse(skb: Skb, config: &Config, port: Option<u16>) -> Result<Datagram, Skip> {
    match packet::parse(&skb.head(), config.framing, config.flow_key.into(), port) {
        // The head may merely have ended, or the packet be an unusual one.
        Err(Skip::Malformed) => {
            let mut datagram = Datagram::default();
            parse_thoroughly(skb, &mut datagram).map_or(Ok(datagram), Err)
        }
        parsed => parsed,
    }
}

#[inline(always)]
pub fn is_control(skb: Skb, config: &Config) -> bool {
    let skip = match packet::screen(&skb.head(), config.framing) {
        Err(Skip::Malformed) => parse_thoroughly(skb, &mut Datagram::default()),
        screened => screened.err(),
    };
    skip == Some(Skip::Control)
}

/// Not `#[cold]`: that means a section of its own, and aya confuses functions at the same offset in
/// two sections.
#[inline(never)]
#[expect(clippy::cast_possible_truncation, reason = "the port has 16 bits")]
fn parse_thoroughly(skb: Skb, datagram: &mut Datagram) -> Option<Skip> {
    let config = maps::config();
    let port = (config.header_port != 0).then_some(config.header_port as u16);
    match packet::parse(&skb, config.framing, config.flow_key.into(), port) {
        // Beyond its budget it is one more flow, and is ranked as such.
        Err(Skip::NotIp) if vital::is(skb, Kind::Link) => {
            vital::affords(skb, Kind::Link).then_some(Skip::Control)
        }
        parsed => parsed.map(|parsed| *datagram = parsed).err(),
    }
}
