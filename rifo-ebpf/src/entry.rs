//! What the object file exports.

#![expect(
    clippy::needless_pass_by_value,
    reason = "aya fixes a program's signature"
)]

use aya_ebpf::bindings::TC_ACT_UNSPEC;
use aya_ebpf::macros::{classifier, raw_tracepoint, socket_filter};
use aya_ebpf::programs::{RawTracePointContext, SkBuffContext, TcContext};
use rifo_common::queue::Queues;

use crate::context::{Context, Shape};
use crate::datapath::schedule;
use crate::settings::fixed;
use crate::skb::Skb;
use crate::{census, filters, fit, gate, maps, tap};

// The three schedulers are one function. The verifier would remove what a queue does not need, but
// not the registers that the compiler spilled for it, so the compiler is told the shape.

/// The paper's scheduler, on a rank from a field of the packet.
#[classifier]
fn rifo_field(ctx: TcContext) -> i32 {
    // SAFETY: this is the whole of a program.
    unsafe { run(&ctx, Shape::Bare, false) }
}

#[classifier]
fn rifo_fifo(ctx: TcContext) -> i32 {
    // SAFETY: as above.
    unsafe { run(&ctx, Shape::Fifo, false) }
}

#[classifier]
fn rifo_fair(ctx: TcContext) -> i32 {
    // SAFETY: as above.
    unsafe { run(&ctx, Shape::Fair, false) }
}

/// Any of the above with logging and a count of flows, so that they pay for neither.
#[classifier]
#[inline(always)]
fn rifo_traced(ctx: TcContext) -> i32 {
    // SAFETY: as above.
    unsafe {
        match (fixed().needs_flows(), fixed().queues) {
            (false, _) => run(&ctx, Shape::Bare, true),
            (true, Queues::FairLanes) => run(&ctx, Shape::Fair, true),
            (true, _) => run(&ctx, Shape::Fifo, true),
        }
    }
}

/// # Safety
///
/// As for [`maps::for_scheduler`].
#[inline(always)]
unsafe fn run(ctx: &TcContext, shape: Shape, traced: bool) -> i32 {
    // SAFETY: the caller vouches for it.
    let Some((shared, devices, counters, mut table)) = (unsafe { maps::for_scheduler() }) else {
        return TC_ACT_UNSPEC;
    };
    let mut cx = Context {
        skb: Skb::new(ctx),
        shape,
        shared,
        devices,
        counters,
        ruling: 0,
    };
    schedule(&mut cx, &mut table, traced)
}

/// Runs for every packet that the kernel discards, while someone watches flows.
#[raw_tracepoint]
fn drops_of_rifo(ctx: RawTracePointContext) -> i32 {
    census::note_drop(ctx.arg(0));
    0
}

/// Times round trips, while someone follows the line.
#[socket_filter]
fn tap_of_rifo(ctx: SkBuffContext) -> i64 {
    (tap::watch(Skb::from_raw(ctx.skb.skb)) == Some(true)).into()
}

/// The filter on the lanes' qdisc.
#[classifier]
fn lane_of_rifo(ctx: TcContext) -> i32 {
    filters::lane(Skb::new(&ctx))
}

/// The filter on a bulk lane that is divided.
#[classifier]
fn queue_of_rifo(ctx: TcContext) -> i32 {
    filters::queue(Skb::new(&ctx))
}

/// The filter on each of its queues.
#[classifier]
fn bucket_of_rifo(ctx: TcContext) -> i32 {
    filters::bucket(Skb::new(&ctx))
}

/// The filter that sends what comes in through the ifb.
#[classifier]
fn gate_of_rifo(ctx: TcContext) -> i32 {
    // SAFETY: this is the whole of a program.
    let matched =
        unsafe { maps::for_gate() }.is_some_and(|it| gate::opens(Skb::new(&ctx), it.0, it.1));
    -i32::from(matched)
}

/// The filter before that one, which makes the blanks.
#[classifier]
fn toll_of_rifo(ctx: TcContext) -> i32 {
    // SAFETY: this is the whole of a program.
    let matched =
        unsafe { maps::for_gate() }.is_some_and(|it| gate::collects(Skb::new(&ctx), it.0, it.1));
    -i32::from(matched)
}

/// Tries a file of BTF on the running kernel. It is never attached.
#[classifier]
fn fit_of_rifo(ctx: TcContext) -> i32 {
    fit::follow(Skb::new(&ctx)).cast_signed()
}

/// The yardstick for the cost of the others.
#[classifier]
fn empty(_ctx: TcContext) -> i32 {
    TC_ACT_UNSPEC
}

/// The kernel lets only GPL-compatible programs read its memory.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Never linked in: the verifier would reject the loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
