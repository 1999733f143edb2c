#!/bin/bash
# Starts systemd and systemd-networkd in a virtual machine, and tries the package's services there.
set -eu
[ -e /proc/1/root/modprobe ] || { echo "this changes the whole host; run \`cargo xtask units\`" >&2; exit 1; }
package=$1 root=/run/root

# The machine's files are read-only, so systemd gets a layer of its own over them.
mkdir -p /run/upper /run/work $root
mount -t overlay -o lowerdir=/,upperdir=/run/upper,workdir=/run/work overlay $root
dpkg-deb --fsys-tarfile "$package" | tar -C $root --keep-directory-symlink -x
# Whatever this machine has enabled stays out of it.
mount -t tmpfs none $root/etc/systemd
mkdir $root/etc/systemd/network
: > $root/etc/fstab
echo 0123456789abcdef0123456789abcdef > $root/etc/machine-id
mount -t tmpfs none $root/run
# systemd empties it at the start, which takes minutes if this machine's is full.
mount -t tmpfs none $root/tmp
mount -t devtmpfs none $root/dev
# Where /sys is read-only, networkd waits for no udev.
mount -t sysfs none $root/sys
mount -o remount,bind,ro $root/sys
mount -t cgroup2 none $root/sys/fs/cgroup

printf '[Match]\nName=wan0 far0\n[Network]\nLinkLocalAddressing=no\nAddress=192.0.2.1/24\n' \
    > $root/etc/systemd/network/10-wan.network
printf '[Match]\nType=ether\n[Network]\nDHCP=yes\n' > $root/etc/systemd/network/89-ethernet.network
settings() { printf 'version = 3\n[interfaces.wan0]\n%s\ndownload = "50mbit"\n' "$1" > $root/etc/rifo/rifo.toml; }
settings 'rate = "10mbit"'
# The driver would otherwise make two ifbs that are not ours.
chroot /proc/1/root /modprobe ifb numifbs=0
ip link add wan0 type veth peer name far0

container=other unshare --pid --fork --mount --mount-proc=$root/proc \
    chroot $root /lib/systemd/systemd --unit=systemd-networkd.service < /dev/null > /run/systemd.log 2>&1 &
outer=$!
inside() { nsenter --target "$(pgrep -P $outer)" --mount --pid --root --wd "$@"; }
fail() { echo "FAILED: $1"; cat /run/systemd.log; inside journalctl --no-pager -n 60; exit 1; }
check() { eval "$2" > /run/said 2>&1 || { cat /run/said; fail "$1"; }; echo "ok: $1"; }
soon() { for _ in $(seq 120); do eval "$1" && return; sleep 1; done; false; }
rate_is() { inside rifo-user stats wan0 --json | grep -q "\"rate\":${1}000000,"; }
# The rate is in force a moment before the downloads are.
is_whole() { ! inside rifo-user stats wan0 --json | grep download_broken && [ "$(ip -o link show type ifb | wc -l)" = 1 ]; }
scrape() { exec 9<> /dev/tcp/127.0.0.1/9743 && printf 'GET /metrics HTTP/1.0\r\n\r\n' >&9 && cat <&9; }
online() { inside /lib/systemd/systemd-networkd-wait-online --timeout="$1"; }

check 'networkd runs' "soon 'inside systemctl is-active systemd-networkd' && online 120"
check 'start returns with RIFO attached' 'inside systemctl start rifo && rate_is 10'
check 'networkd leaves the ifb alone' 'online 60 && ! inside rifo-user doctor wan0 | grep networkd'
settings 'rate = "20mbit"'
check 'restart returns with the new file in force' 'inside systemctl restart rifo && rate_is 20'
process=$(inside systemctl show rifo -p MainPID)
check 'the exporter runs' "inside systemctl start rifo-export && soon '(scrape) | grep \"^rifo_config_valid 1\"'"
settings 'rate = "30mbit"'
check 'it sees a file that is not in force' "soon '(scrape) | grep ^rifo_config_unmet.*differs'"
check 'reload puts that in force' "inside systemctl reload rifo && soon 'rate_is 30'"
settings 'rat = "40mbit"'
check 'reload fails on a bad file' '! inside systemctl reload rifo && rate_is 30'
check 'the exporter says so' "soon '(scrape) | grep \"^rifo_config_valid 0\"'"
check 'the service has gone on' '[ "$(inside systemctl show rifo -p MainPID)" = "$process" ]'
ip link del wan0
ip link add wan0 type veth peer name far0
check 'a new device is set up, and the old ifb goes' "soon 'rate_is 30 && is_whole' && online 60"
check 'restart fails on a bad file' '! inside systemctl restart rifo && rate_is 30'
settings 'rate = "auto"'
check 'it may follow a line' \
    "inside systemctl restart rifo && soon 'inside rifo-user stats wan0 --json | grep running.:true'"

rm $root/usr/lib/systemd/network/00-rifo.network
inside systemctl restart systemd-networkd
check 'without our file networkd takes the ifb, and doctor says so' \
    "soon 'inside rifo-user doctor wan0 | grep 00-rifo.network' && ! online 3"

dpkg-deb --info "$package" prerm > $root/run/prerm
check 'removal stops the services and leaves nothing attached' \
    'inside sh /run/prerm remove && ! inside systemctl is-active rifo rifo-export &&
    ! tc qdisc | grep tbf && [ -z "$(ip -o link show type ifb)" ]'
