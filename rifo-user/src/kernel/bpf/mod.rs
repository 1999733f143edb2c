//! Loading the eBPF program, and reading its maps.

pub mod btf;
pub mod config;
pub mod features;
mod fit;
pub mod layout;
pub mod maps;
pub mod migrate;
pub mod object;
pub mod program;
pub mod rules;
pub mod source;
pub mod sys;

/// Holds signals back during a load. The verifier gives up as soon as one is pending, even one that
/// only says that the terminal has another size.
pub fn undisturbed<T>(load: impl FnOnce() -> T) -> T {
    use nix::sys::signal::{SigSet, SigmaskHow};
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let loaded = load();
    // It fails only for a way of masking that does not exist.
    let _ = before.and_then(|it| it.thread_set_mask());
    loaded
}
