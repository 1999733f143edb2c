apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: rifo
  namespace: rifo
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: rifo
  podMetricsEndpoints:
    - port: metrics
      # Otherwise the label `namespace` would be that of RIFO's own pod.
      honorLabels: true
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: node
        # The alerts follow a node's series from one pod to the next.
        - action: labeldrop
          regex: pod
