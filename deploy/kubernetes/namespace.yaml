apiVersion: v1
kind: Namespace
metadata:
  name: tcps
  labels:
    # For the host's network and paths.
    pod-security.kubernetes.io/enforce: privileged
