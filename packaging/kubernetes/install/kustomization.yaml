apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespace.yaml, rbac.yaml, priorityclass.yaml, configmap.yaml, daemonset.yaml]
images:
  # Set newName to where you have pushed the image.
  - name: rifo
    newName: localhost/rifo
    newTag: 0.3.0
