//! Says what plain `cargo test` has left out. It has no harness, which would hide the message.

fn main() {
    eprintln!(
        "\nSKIPPED: the kernel tests, in rifo-user/tests/kernel. They need root, so `cargo test` \
         leaves them out.\nRun them with `cargo xtask test --no-vm`, which uses sudo.\n"
    );
}
