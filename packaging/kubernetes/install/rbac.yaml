apiVersion: v1
kind: ServiceAccount
metadata:
  name: rifo
  namespace: rifo
---
# A pod asks only for the pods of its own node, but a role cannot be limited to those.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: rifo
rules:
  - apiGroups: [""]
    resources: [pods, namespaces]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: rifo
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: rifo
subjects:
  - kind: ServiceAccount
    name: rifo
    namespace: rifo
