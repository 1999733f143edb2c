apiVersion: v1
kind: Namespace
metadata:
  name: rifo
  labels:
    # No stricter level allows the node's network or these capabilities.
    pod-security.kubernetes.io/enforce: privileged
