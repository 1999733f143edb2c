#!/busybox sh
# The guest's first process. image.rs fills in the words between at-signs.
/busybox mkdir -p /bin /dev /host /proc /shared
/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
exec < /dev/null > /dev/@PORT@ 2>&1

@INSERT@
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /shared
@MOUNT@
mount -t proc proc /host/proc
mount -t sysfs sys /host/sys
mount -t cgroup2 none /host/sys/fs/cgroup
mount -t devtmpfs dev /host/dev
# Not /tmp, where the checkout may be.
mount -t tmpfs run /host/run
mkdir -m 1777 /host/run/tmp
echo /modprobe > /proc/sys/kernel/modprobe
# Without udev, nothing else makes its device node.
/modprobe tun

# Mount namespaces need a root that is a mount of its own; `chroot` to /host gives them that.
{
    {
        PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run/tmp /busybox chroot /host /bin/sh -c @COMMAND@
        echo $? > /status
    } 2>&1 >&3 | while IFS= read -r line; do printf '%s%s\n' '@ERROR_MARK@' "$line"; done
} 3>&1
echo "@EXIT_MARK@$(cat /status)"
# Let the serial port drain.
sleep 0.2
poweroff -f
