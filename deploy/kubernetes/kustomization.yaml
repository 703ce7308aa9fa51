apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tcps
resources:
  - namespace.yaml
  - daemonset.yaml
  - plugin.yaml
  - rbac.yaml
  # This needs Kubernetes 1.30.
  - policy.yaml
  # These need Kubernetes 1.34, the Prometheus Operator and Multus.
  # - deviceclass.yaml
  # - podmonitor.yaml
  # - multus.yaml
configMapGenerator:
  - name: tcps
    files:
      - tcps.toml
images:
  # The image of `make image`. This is its name after `ctr --namespace k8s.io images import`.
  - name: tcps
    newName: localhost/tcps
    newTag: 0.1.0
