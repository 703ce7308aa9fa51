# `make manifests` writes this file from deploy/helm/tcps. Change that, or patch this with kustomize.
apiVersion: resource.k8s.io/v1
kind: DeviceClass
metadata:
  name: "tcps"
spec:
  selectors:
    - cel: {expression: device.driver == "tcps.internal"}
    - cel:
        expression: device.attributes["tcps.internal"].?release.orValue("tcps") == "tcps"
  config:
    - opaque:
        driver: tcps.internal
        # Port options, and under `allow` those that a claim may set.
        parameters:
          allow:
          - mode
          - queues
