apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tcps
resources:
  - namespace.yaml
  - daemonset.yaml
  # It needs the Prometheus Operator.
  # - podmonitor.yaml
configMapGenerator:
  - name: tcps
    files:
      - tcps.toml
images:
  # Where you have pushed the image of `make image`.
  - name: tcps
    newName: registry.example.com/tcps
    newTag: 0.1.0
