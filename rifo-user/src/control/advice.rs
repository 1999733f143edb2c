//! Settings that are valid, but unlikely to do what was meant.

use super::Request;
use crate::settings::{Lanes, LinkFacts, Options, Rank, Settings};
use crate::warning::{Code, Warning};

pub fn on(
    request: &Request,
    options: Options,
    settings: &Settings,
    link: &LinkFacts,
) -> Vec<Warning> {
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
    if let Some(whom) = options.share.filter(|it| *it != settings.share) {
        let (why, remedy) = match (settings.rank, settings.lanes) {
            (Rank::Stfq, _) => ("stfq shares between flows", "use --rank las"),
            (_, Lanes::One) => ("there is only one lane", "add --rate and --lanes 2"),
            _ => (
                "the bulk lane cannot be divided here",
                "install the module sch_htb, and with many transmit queues give --rate",
            ),
        };
        odd(
            format!("the link is not shared between {whom}: {why}"),
            remedy,
        );
    }
    if options.download_rank.is_some() && options.download_rate().is_none() {
        odd(
            "--download-rank has no downloads to rank".into(),
            "add --download",
        );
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
