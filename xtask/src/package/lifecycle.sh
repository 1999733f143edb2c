#!/bin/sh
# Installs a package in a scratch root with its own tool, runs it, upgrades it and removes it.
set -eu
# Removal detaches RIFO from every interface that it can reach, so it must reach none of this machine's.
[ "$1" = apart ] || exec unshare --mount --net --pid --fork --mount-proc sh "$0" apart "$@"
package=$2 root=$3 PATH=$PATH:/usr/sbin:/sbin

mount -t tmpfs root "$root"
cd "$root"
mkdir -p bin etc dev proc run/netns run/systemd/system sys tmp usr/bin var/lib/dpkg
mount -t proc proc proc
mount --rbind /sys sys
mount --rbind /dev dev
cp /bin/sh bin
cp "$(command -v nsenter)" usr/bin
# A program that is not linked statically also needs libgcc, as apt does.
for library in $(ldd bin/sh usr/bin/nsenter "$(command -v apt-get || echo bin/sh)" | grep -o '/[^ ]*\.so[^ ]*'); do
    cp --parents "$library" .
done
# In the place of systemd: what it is asked, and whether RIFO is attached at that time.
cat > usr/bin/systemctl <<'END'
#!/bin/sh
rifo-user stats wan0 > /dev/null 2>&1 && state=attached || state=detached
echo "$state $*" >> /asked
[ "$1" != --quiet ]
END
chmod +x usr/bin/systemctl

case $package in
*.rpm)
    tool() { rpm --root "$root" --dbpath /var/lib/rpm --nodeps "$@"; }
    install=--install upgrade=--reinstall remove=--erase
    ;;
*)
    tool() { dpkg --root="$root" --log=/dev/null --force-depends "$@"; }
    install=--install upgrade=--install remove=--purge
    ;;
esac
check() { eval "$2" > said 2>&1 || { cat said; echo "FAILED: $1"; exit 1; }; echo "ok: $1"; }
rifo() { chroot . /usr/bin/rifo-user "$@"; }
beside() { nsenter --net=run/netns/beside "$@"; }
state() { ip -o link; tc qdisc; tc filter show dev wan0 ingress; beside tc qdisc; }

touch run/netns/beside
unshare --net sh -ec 'mount --bind /proc/$$/ns/net run/netns/beside; ip link add lan0 type veth peer name lan1'
# Removal enters that namespace too, so make sure that it is the one just made.
beside ip link show lan0 > /dev/null
ip link add wan0 type veth peer name far0
# The driver makes devices of its own as it is loaded.
ip link add spare type ifb
before=$(state)

check 'it installs' 'tool $install "$package" && rifo apply --dry-run /etc/rifo/rifo.toml'
check 'it runs' 'rifo attach wan0 --rate 10mbit --download 20mbit &&
    beside chroot . /usr/bin/rifo-user attach lan0 --rate 5mbit'
shaped=$(state)
echo '# mine' >> etc/rifo/rifo.toml
check 'an upgrade restarts the services, and keeps the shapers and the settings' \
    'tool $upgrade "$package" && [ "$(state)" = "$shaped" ] && grep mine etc/rifo/rifo.toml &&
    grep "^attached try-restart rifo.service" asked && ! grep stop asked'
check 'it stays while it cannot detach' \
    'mount -t tmpfs -o ro none run/rifo && ! tool $remove rifo && [ "$(state)" = "$shaped" ] && rifo status &&
    umount run/rifo'
check 'removal stops the services, and then leaves no shaper and no program' \
    ': > asked && tool $remove rifo && [ "$(state)" = "$before" ] && [ ! -e usr/bin/rifo-user ] &&
    grep "^attached stop rifo.service rifo-export.service" asked && grep "^detached disable" asked'
