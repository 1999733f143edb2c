# Gives the guest a writable root of the node's own packages, and runs node.sh in it.
packages=$1 programs=$2 keys=$3
here=$(dirname "$0") root=/run/node/root
# The first file system, in which this shell's root is /host.
outside() { chroot /proc/1/root "$@"; }

for module in virtio_net overlay br_netfilter nf_conntrack; do outside /modprobe $module; done
mkdir -p $root /run/node/upper /run/node/work
mount -t overlay node $root -o "lowerdir=$packages,upperdir=/run/node/upper,workdir=/run/node/work"
cd $root
mkdir -p dev proc sys run tmp var/lib var/log opt/kubernetes root/.ssh
for folder in dev proc sys; do mount --rbind /$folder $folder; done
# One overlay cannot be the upper layer of another.
for folder in run var/lib; do mount -t tmpfs node $folder; done
mount --bind "$programs" opt/kubernetes
cp "$here/node.sh" "$keys/kubeconfig" "$keys/host" root
cp "$keys/operator.pub" root/.ssh/authorized_keys

# Whoever joins a mount namespace lands in its true root, so `kubectl exec` cannot work in a chroot.
outside /busybox mount --rbind /host$root /
exec nsenter --mount=/proc/1/ns/mnt /bin/sh -e /root/node.sh
