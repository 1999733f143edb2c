//! Runs the parser on a socket buffer: in place if it can, and through a helper if it must.

use rifo_common::maps::Reason;
use rifo_common::packet::vital::Kind;
use rifo_common::packet::{self, Datagram, Skip};
use rifo_common::settings::Source;

use crate::context::{Context, Shape};
use crate::settings::fixed;
use crate::skb::Skb;
use crate::vital;

/// Fills in the datagram. A mark or a priority ranks any frame, so under those one without IP leaves
/// it empty.
///
/// It is not returned: the compiler would keep the error in its bytes, where the verifier loses it.
#[inline(always)]
pub fn datagram(cx: &Context<'_>, datagram: &mut Datagram) -> Result<(), Reason> {
    let any_frame = || matches!(fixed().source, Source::Mark | Source::Priority);
    let (head, fixed) = (cx.skb.head(), fixed());
    let parsed = if cx.shape == Shape::Bare && any_frame() {
        packet::screen(&head, fixed.framing).map(|()| Datagram::default())
    } else if fixed.source == Source::Header {
        // A copy of its own, so that no other source pays for finding the payload.
        core::hint::cold_path();
        packet::parse(&head, fixed.framing, fixed.flow_key.into(), header_port())
    } else {
        packet::parse(&head, fixed.framing, fixed.flow_key.into(), None)
    };
    let skip = match parsed {
        // The head may merely have ended, or the packet be an unusual one.
        Err(Skip::Malformed) => {
            // A variable of its own, so that the common path keeps the datagram in registers.
            let mut parsed = Datagram::default();
            let skip = thoroughly(cx.skb, &mut parsed);
            *datagram = parsed;
            skip
        }
        parsed => parsed.map(|parsed| *datagram = parsed).err(),
    };
    match skip {
        Some(Skip::Control) => Err(Reason::Control),
        Some(Skip::NotIp) if !any_frame() => Err(Reason::NoRank),
        Some(Skip::Malformed) if !any_frame() => Err(Reason::Malformed),
        _ => Ok(()),
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the port has 16 bits")]
fn header_port() -> Option<u16> {
    let fixed = fixed();
    (fixed.source == Source::Header).then_some(fixed.header_port as u16)
}

/// Not `#[cold]`: that means a section of its own, and aya confuses functions at the same offset in
/// two sections.
#[inline(never)]
fn thoroughly(skb: Skb, datagram: &mut Datagram) -> Option<Skip> {
    let fixed = fixed();
    match packet::parse(&skb, fixed.framing, fixed.flow_key.into(), header_port()) {
        // Beyond its budget it is one more flow, and is ranked as such.
        Err(Skip::NotIp) if vital::is(skb, Kind::Link) => {
            vital::affords(skb, Kind::Link).then_some(Skip::Control)
        }
        parsed => parsed.map(|parsed| *datagram = parsed).err(),
    }
}
