# Deleting the pods detaches nothing. This does, and its rollout ends when every node is clean.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../install]
patches:
  - path: configmap.yaml
  - target:
      kind: DaemonSet
    patch: |
      - op: add
        path: /spec/template/metadata/annotations/rifo-removal
        value: "true"
