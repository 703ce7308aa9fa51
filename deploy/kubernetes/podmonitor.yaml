# `make manifests` writes this file from deploy/helm/tcps. Change that, or patch this with kustomize.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: tcps
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tcps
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
  name: tcps
spec:
  groups:
    - name: tcps
      rules:
        - alert: TcpsDown
          expr: up{job="tcps"} == 0
          for: 1m
          labels: {severity: critical}
          annotations: {summary: "tcps or one of its PPEs does not answer, so its guests have no network"}
        - alert: TcpsUplinkDown
          expr: tcps_uplink_up == 0
          for: 1m
          labels: {severity: critical}
          annotations: {summary: "An uplink has no carrier, or its interface is gone"}
        - alert: TcpsKeepsNoState
          expr: tcps_state_kept == 0
          for: 10m
          labels: {severity: warning}
          annotations: {summary: "A crash would cost connections; give tcps a state directory"}
        - alert: TcpsPortFault
          expr: increase(tcps_port_faults_total[10m]) > 0
          labels: {severity: warning}
          annotations: {summary: "A guest's driver or its VMM has broken the protocol; the log says how"}
        - alert: TcpsPortError
          expr: tcps_port_error == 1
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "A port cannot work, or its filter is missing; tcps status says why"}
        - alert: TcpsPpeSaturated
          expr: rate(tcps_ppe_busy_seconds_total[5m]) > 0.9
          for: 10m
          labels: {severity: warning}
          annotations: {summary: "A PPE is saturated; give tcps more CPUs, or its busy guests more queues"}
        - alert: TcpsTablesFull
          expr: tcps_flows / tcps_flows_limit > 0.8 or tcps_buffer_bytes / tcps_buffer_limit_bytes > 0.7
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "Connections are about to lose offload; raise max-flows or buffer-mib"}
        - alert: TcpsForgedFrames
          expr: rate(tcps_drops_total{reason=~"forged_.*"}[5m]) > 1
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "A guest sends from an address or in a VLAN that is not its own"}
        - alert: TcpsReloadFailed
          expr: tcps_reload_failed == 1
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "The latest reload has failed, so the file is not what runs; tcps status says why"}
        - alert: TcpsRestartNeeded
          expr: tcps_restart_needed == 1
          for: 15m
          labels: {severity: warning}
          annotations: {summary: "A reload has left changes for a restart; tcps status names them"}
        - alert: TcpsPortDown
          expr: tcps_port_up == 0 and max_over_time(tcps_port_up[1h]) == 1
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "A guest's device has run within the last hour, and has stopped"}
        - alert: TcpsAddressFlaps
          expr: rate(tcps_mac_flaps_total[5m]) > 0.1
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "Two ports use one MAC address; the log names them"}
        - alert: TcpsFilterFull
          expr: tcps_filter_connections / tcps_filter_connections_limit > 0.8
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "A filter's table is nearly full; see tcps filter entries, or raise max-flows"}
