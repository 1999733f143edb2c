name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 150
    # Debian 12, so that the packages run on its C library and on every later one.
    container:
      image: rust:1.95-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - name: The tag is the version, and has its notes
        run: |
          version="${GITHUB_REF_NAME#v}"
          grep --fixed-strings --line-regexp "version = \"$version\"" Cargo.toml
          awk -v heading="## $version" '/^## / { on = $0 == heading; next } on' CHANGELOG.md > notes.md
          test -s notes.md
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: /usr/local/bin/micromamba
      - run: cargo xtask test
      - run: cargo xtask test --arch arm64
      - run: cargo xtask package --arch amd64 --check
      - run: cargo xtask package --arch arm64
      - name: Each architecture has its Debian package and its RPM
        run: |
          mkdir release && cp notes.md target/package/rifo[-_]* release/
          ls release/*_amd64.deb release/*_arm64.deb release/*.x86_64.rpm release/*.aarch64.rpm
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: release/

  # Apart, so that nothing that is built or tested can write to the repository.
  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: release
      - run: |
          sha256sum --check ./*.sha256
          gh release create "$GITHUB_REF_NAME" --verify-tag --notes-file notes.md rifo[-_]*
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
