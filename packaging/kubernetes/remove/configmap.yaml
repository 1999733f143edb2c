apiVersion: v1
kind: ConfigMap
metadata:
  name: rifo
  namespace: rifo
data:
  rifo.toml: |
    version = 2

    [interfaces."*"]
    enabled = false
