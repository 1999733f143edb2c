//! What the object file exports.

#![expect(
    clippy::needless_pass_by_value,
    reason = "aya fixes a program's signature"
)]

use aya_ebpf::bindings::TC_ACT_UNSPEC;
use aya_ebpf::macros::{classifier, raw_tracepoint};
use aya_ebpf::programs::{RawTracePointContext, TcContext};
use rifo_common::census::NO_RANK;
use rifo_common::config::Source;
use rifo_common::lane::URGENT_SIGN;

use crate::datapath::{by_contents, by_field, by_history, by_lanes, by_share, conclude};
use crate::maps::{config, extension};
use crate::skb::Skb;
use crate::{census, gate};

macro_rules! programs {
    ($($name:ident: $way:expr,)*) => {$(
        #[classifier]
        fn $name(ctx: TcContext) -> i32 {
            let skb = Skb::new(&ctx);
            if gate::takes_blank(skb) {
                return TC_ACT_UNSPEC;
            }
            conclude(skb, $way(skb, config()))
        }
    )*};
}

programs! {
    rifo_field: by_field::<false>,
    rifo_contents: by_contents::<false>,
    rifo_history: by_history::<false>,
    rifo_share: by_share::<false, false>,
    rifo_share_fq: by_share::<false, true>,
    rifo_lanes: by_lanes::<false, false>,
    rifo_lanes_fq: by_lanes::<false, true>,
}

/// Any of the above with logging and a count of flows, so that they pay for neither.
#[classifier]
fn rifo_traced(ctx: TcContext) -> i32 {
    let (skb, config, terms) = (Skb::new(&ctx), config(), &extension().terms);
    if gate::takes_blank(skb) {
        return TC_ACT_UNSPEC;
    }
    let fate = match (config.source, terms.has_lanes(), terms.is_fair()) {
        (Source::Las, _, true) => by_share::<true, true>(skb, config),
        (Source::Las, _, false) => by_share::<true, false>(skb, config),
        (Source::Stfq, ..) => by_history::<true>(skb, config),
        (_, false, _) => by_contents::<true>(skb, config),
        (_, true, true) => by_lanes::<true, true>(skb, config),
        (_, true, false) => by_lanes::<true, false>(skb, config),
    };
    let verdict = conclude(skb, fate);
    if let Err(reason) = fate {
        census::note(skb, NO_RANK, reason);
    }
    verdict
}

/// Runs for every packet that the kernel discards, while someone watches flows.
#[raw_tracepoint]
fn witness_of_rifo(ctx: RawTracePointContext) -> i32 {
    census::witness(ctx.arg(0));
    0
}

/// The filter on the lanes' qdisc. It matches the packets that the hook sent to the urgent lane.
#[classifier]
fn lane_of_rifo(ctx: TcContext) -> i32 {
    -i32::from(Skb::new(&ctx).lane_sign() == URGENT_SIGN)
}

/// The filter that sends what comes in through the ifb.
#[classifier]
fn gate_of_rifo(ctx: TcContext) -> i32 {
    -i32::from(gate::opens(Skb::new(&ctx), config()))
}

/// The filter before that one, which makes the blanks.
#[classifier]
fn toll_of_rifo(ctx: TcContext) -> i32 {
    -i32::from(gate::collects(Skb::new(&ctx), config()))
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
