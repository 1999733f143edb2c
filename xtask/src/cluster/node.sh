# A node of Kubernetes: containerd, runc, the bridge plugin with masquerade, kubelet and kube-proxy.
# It runs until /run/done is made. xtask/lab/tests/node has the other end of its link.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:/opt/kubernetes:/opt/busybox HOME=/root TMPDIR=/tmp
cd /root

# What the packages' scripts would have done.
mkdir -p /opt/busybox /etc/cni/net.d /etc/containerd
busybox --install -s /opt/busybox
for tool in iptables iptables-save iptables-restore; do ln -s xtables-nft-multi /usr/sbin/$tool; done
ln -sfn /run /var/run
echo root:x:0:0::/root:/bin/sh > /etc/passwd
echo 127.0.0.1 localhost > /etc/hosts
tr -d - < /proc/sys/kernel/random/uuid > /etc/machine-id
touch /etc/resolv.conf

hostname node-1
ip link set lo up
ip link set eth0 up
ip address add 192.0.2.2/24 dev eth0
ip route add default via 192.0.2.1
# Pods inherit the congestion control.
sysctl -qw net.ipv4.ip_forward=1 net.ipv4.tcp_congestion_control=cubic

cat > /etc/containerd/config.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/busybox:lab"
disable_apparmor = true
cni.bin_dir = "/usr/lib/cni"
END
cat > /etc/cni/net.d/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{
  "type": "bridge", "bridge": "cni0", "isDefaultGateway": true, "ipMasq": true,
  "ipam": {"type": "host-local", "subnet": "198.51.100.0/24"}
}]}
END
# Only the control plane is on its link, so it asks nobody for a name.
cat > kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: 192.0.2.2
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
localStorageCapacityIsolation: false
runtimeRequestTimeout: 10m
syncFrequency: 15s
END

dropbearconvert openssh dropbear host host.dropbear 2> /dev/null
dropbear -s -r host.dropbear -p 192.0.2.2:22
containerd > /var/log/containerd.log 2>&1 &
until [ -S /run/containerd/containerd.sock ]; do sleep 1; done
kubelet --config=kubelet.yaml --kubeconfig=kubeconfig --node-ip=192.0.2.2 > /var/log/kubelet.log 2>&1 &
# A pod reaches the API server at the address of a service.
kube-proxy --kubeconfig=kubeconfig --conntrack-max-per-core=0 > /var/log/kube-proxy.log 2>&1 &
until [ -e /run/done ]; do sleep 2; done
