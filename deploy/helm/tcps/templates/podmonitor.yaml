{{- $name := include "tcps.name" . -}}
{{- if .Values.prometheusOperator -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}
  {{- with .Values.prometheusLabels }}
  labels: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      # The namespace and the pod of a port must not give way to those of tcps itself.
      honorLabels: true
      # The alerts expect this job, whatever the release is called.
      relabelings: [{action: replace, targetLabel: job, replacement: tcps}]
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  {{- with .Values.prometheusLabels }}
  labels: {{- toYaml . | nindent 4 }}
  {{- end }}
spec: {{- .Files.Get "alerts.yaml" | trim | nindent 2 }}
{{- end }}
