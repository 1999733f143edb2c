//! What the object file exports.

#![expect(
    clippy::needless_pass_by_value,
    reason = "aya fixes a program's signature"
)]

use aya_ebpf::bindings::TC_ACT_UNSPEC;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use rifo_common::config::Route;

use crate::datapath::{by_contents, by_field, by_history, conclude};
use crate::maps::config;
use crate::skb::Skb;

#[classifier]
fn rifo_field(ctx: TcContext) -> i32 {
    let skb = Skb::new(&ctx);
    conclude(skb, by_field::<false>(skb, config()))
}

#[classifier]
fn rifo_history(ctx: TcContext) -> i32 {
    let skb = Skb::new(&ctx);
    conclude(skb, by_history::<false>(skb, config()))
}

#[classifier]
fn rifo_contents(ctx: TcContext) -> i32 {
    let skb = Skb::new(&ctx);
    conclude(skb, by_contents::<false>(skb, config()))
}

/// Any of the above with logging, so that they pay for neither a test nor a ring buffer.
#[classifier]
fn rifo_traced(ctx: TcContext) -> i32 {
    let (skb, config) = (Skb::new(&ctx), config());
    let fate = if config.route() == Route::History {
        by_history::<true>(skb, config)
    } else {
        by_contents::<true>(skb, config)
    };
    conclude(skb, fate)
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
