# Its name has no hash, so that the pods take up a change without restarting.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rifo
  namespace: rifo
data:
  rifo.toml: |
    version = 3

    # Pods and namespaces get classes and limits by their labels.
    [pods]
    urgent = ["kube-system"]    # the namespaces whose pods may be urgent

    [default_route]
    lanes = 2
    # rate = "950mbit"    # where the bottleneck is beyond the node, a little below that
    # Limits need a rate, and so do classes on a card with more than eight transmit queues.
    # A bond, a bridge or a VLAN has no queue. Give it a rate, or name the cards under it.
