//! RIFO on the TC egress hook.
//!
//! For each packet: find its rank, read the length of the interface's qdisc, update the registers,
//! ask the rule, and count. The decisions are all made in `rifo-common`; this crate connects them
//! to the kernel. Start at `datapath.rs`.

#![cfg_attr(target_arch = "bpf", no_std, no_main)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]
#![cfg_attr(
    target_arch = "bpf",
    expect(
        clippy::inline_always,
        reason = "the verifier loses track of constants and packet bounds across eBPF calls"
    )
)]

cfg_select! {
    target_arch = "bpf" => {
        mod datapath;
        mod entry;
        mod flows;
        mod headers;
        mod kernel;
        mod maps;
        mod queue;
        mod skb;
        mod trace;
    }
    // Lets `cargo build --workspace` succeed on the host.
    _ => {
        fn main() -> std::process::ExitCode {
            eprintln!("rifo-ebpf runs in the kernel: load it with `rifo-user attach`");
            std::process::ExitCode::FAILURE
        }
    }
}
