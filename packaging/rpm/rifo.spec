# `cargo xtask package` lays the files out, and fills in the words between at-signs.

# The program is finished, and may be for another architecture than the tools that would strip it.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
# Every rpm can unpack this, and one in FIPS mode takes no weaker digest than SHA-256.
%global _binary_payload w6.gzdio
%global _binary_filedigest_algorithm 8

Name: rifo
Version: @VERSION@
Release: 1
Summary: Rank-based packet scheduler for Linux
# The program is linked statically with the GNU C library, so that one package serves every distribution.
License: (MIT OR Apache-2.0) AND (MIT OR GPL-2.0-only) AND LGPL-2.1-or-later
AutoReqProv: no
Requires(preun): /usr/bin/nsenter

%description
RIFO attaches an eBPF program to an interface, so that urgent traffic wins
when the link is congested. `rifo-user doctor` says whether a kernel will do.

%install
cp -a "%{_topdir}/root/." "%{buildroot}"

%post
@POSTINST@

%preun
@PRERM@

%files
%defattr(-, root, root, -)
%dir /etc/rifo
%config(noreplace) /etc/rifo/rifo.toml
/usr/bin/rifo-user
/usr/lib/systemd/network/*
/usr/lib/systemd/system/*
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/rifo
/usr/share/zsh/site-functions/*
%doc /usr/share/doc/rifo
%doc /usr/share/man/man1/*
