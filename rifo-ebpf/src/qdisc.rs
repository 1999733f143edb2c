//! What one qdisc holds.

use rifo_common::queue::Backlog;

use crate::kernel::{Memory, field};
use crate::settings::fixed;

// `Qdisc.flags`. They are macros, so BTF does not have them; they have never been renumbered.
/// The stand-in on a device that is down, or under a qdisc that has lost its child.
pub const TCQ_F_BUILTIN: u32 = 0x01;
/// The qdisc holds nothing itself: each transmit queue has one of its own.
pub const TCQ_F_MQROOT: u32 = 0x08;
/// The qdisc is lockless and counts on each CPU.
pub const TCQ_F_CPUSTATS: u32 = 0x20;

/// A queue without buffers has no bytes, whatever its other counter says. So no miscount of bytes
/// can stop a link.
#[inline(always)]
pub fn own_backlog<M: Memory>(qdisc: usize) -> Backlog {
    let buffers = field!(M, qdisc, qdisc_qlen as u32);
    let bytes = if buffers == 0 { 0 } else { bytes::<M>(qdisc) };
    Backlog { buffers, bytes }
}

/// Before Linux 6.12.5, `tbf` subtracts the segments of an offloaded buffer from its own count
/// without having added them. The qdisc under it counts right, and is also what `tc` shows.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn bytes<M: Memory>(qdisc: usize) -> u32 {
    const TBF: u32 = u32::from_ne_bytes(*b"tbf\0");
    let tbf = &fixed().tbf;
    if M::read_number(M::read_number(qdisc, tbf.ops), tbf.id) as u32 == TBF {
        let child = M::read_number(qdisc, tbf.child);
        // `tbf` may be a module that has no BTF, so make sure that this is its child.
        if M::read_number(child, tbf.parent) as u32 == field!(M, qdisc, qdisc_handle as u32) | 1 {
            return M::read_number(child, fixed().layout.qdisc_backlog) as u32;
        }
    }
    field!(M, qdisc, qdisc_backlog as u32)
}
