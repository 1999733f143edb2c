# For clusters with the Prometheus operator. These go when the namespace does.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [podmonitor.yaml, prometheusrule.yaml]
