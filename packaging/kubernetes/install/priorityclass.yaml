# A class of our own, since some clusters keep system-node-critical for kube-system.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: rifo
value: 1000000
description: RIFO gets a place on a full node, and is evicted after ordinary pods.
