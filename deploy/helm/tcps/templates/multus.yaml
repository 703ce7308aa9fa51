{{- if .Values.multus -}}
# A pod that names this network gets a port of the device plugin, and its socket in its network status.
apiVersion: k8s.cni.cncf.io/v1
kind: NetworkAttachmentDefinition
metadata:
  name: {{ include "tcps.name" . }}
  annotations:
    k8s.v1.cni.cncf.io/resourceName: tcps.internal/port
spec:
  # A socket is no interface, so the CNI plugin only makes a dummy one for Multus to report on.
  # It insists on an address. This one leads nowhere, so all pods can have it.
  config: '{"cniVersion": "1.0.0", "name": "tcps", "type": "dummy", "ipam": {"type": "static", "addresses": [{"address": "169.254.254.254/32"}]}}'
{{- end }}
