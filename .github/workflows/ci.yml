name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # Debian 12, where the test command installs what it needs. The kernel tests make namespaces
    # and load eBPF, which takes a privileged container.
    container:
      image: rust:1.95-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests build the earlier releases from the history.
          fetch-depth: 0
      # The tests of the pods take a real API server from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: /usr/local/bin/micromamba
      - run: cargo xtask test
