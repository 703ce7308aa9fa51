apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: tcps
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: tcps
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
