//! Settings that are valid, but unlikely to do what was meant.

use super::Request;
use crate::settings::{LinkFacts, Rank, Settings};
use crate::warning::{Code, Warning};

pub fn on(request: &Request, settings: &Settings, link: &LinkFacts) -> Vec<Warning> {
    let mut advice = Vec::new();
    let mut odd =
        |cause: String, remedy: &str| advice.push(Code::OddSetting.because(cause, remedy));
    let shift = u32::from(settings.rank_shift);
    match settings.rank {
        Rank::Mark(mask) if mask.trailing_zeros() >= 16 + shift => odd(
            format!("every mark under the mask {mask:#x} saturates at rank 65535"),
            &format!("add --rank-shift {}", mask.trailing_zeros()),
        ),
        Rank::Mark(_) | Rank::Priority => {}
        rank if shift != 0 => odd(
            format!("--rank-shift applies to mark and priority, not to {rank}"),
            "leave it out",
        ),
        _ => {}
    }
    if request.qdisc.is_some() && !matches!(settings.rank, Rank::Mark(_) | Rank::Header(_)) {
        odd(
            "RIFO runs before the qdisc classifies, so it judges every ranked packet by this one \
             queue"
                .into(),
            "use --rank mark to rank only the traffic that goes there",
        );
    }
    if settings.buffer.bytes(link.frame) < link.frame.into() {
        odd(
            format!(
                "B is {} bytes, less than one full packet",
                settings.buffer.size
            ),
            "a number without a unit counts packets",
        );
    }
    if settings.rank == Rank::Priority {
        advice.push(Code::PriorityOrder.because(
            "a lower rank is more urgent, which is the reverse of the kernel's own order: by their \
             TOS it gives bulk packets priority 2 and interactive ones 6",
            "set every priority yourself, or use --rank dscp",
        ));
    }
    advice
}
