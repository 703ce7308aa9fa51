# Each alert is silent while all is well, and fires after that: promtool test rules alerts-test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tcps"}', values: 1x30 0x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsDown}
      - eval_time: 55m
        alertname: TcpsDown
        exp_alerts:
          - exp_labels: {severity: critical, job: tcps}
            exp_annotations: {summary: "tcps or one of its PPEs does not answer, so its guests have no network"}
  - interval: 1m
    input_series:
      - {series: 'tcps_uplink_up{uplink="eno2"}', values: 1x30 0x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsUplinkDown}
      - eval_time: 55m
        alertname: TcpsUplinkDown
        exp_alerts:
          - exp_labels: {severity: critical, uplink: eno2}
            exp_annotations: {summary: "An uplink has no carrier, or its interface is gone"}
  - interval: 1m
    input_series:
      - {series: 'tcps_state_kept', values: 1x30 0x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsKeepsNoState}
      - eval_time: 55m
        alertname: TcpsKeepsNoState
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A crash would cost connections; give tcps a state directory"}
  - interval: 1m
    input_series:
      - {series: 'tcps_port_faults_total{port="web"}', values: 0x50 1x10}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsPortFault}
      - eval_time: 55m
        alertname: TcpsPortFault
        exp_alerts:
          - exp_labels: {severity: warning, port: web}
            exp_annotations: {summary: "A guest's driver or its VMM has broken the protocol; the log says how"}
  - interval: 1m
    input_series:
      - {series: 'tcps_ppe_busy_seconds_total{cpu="7"}', values: 0+50x30 1500+59x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsPpeSaturated}
      - eval_time: 55m
        alertname: TcpsPpeSaturated
        exp_alerts:
          - exp_labels: {severity: warning, cpu: "7"}
            exp_annotations: {summary: "A PPE is saturated; give tcps more CPUs, or its busy guests more queues"}
  - interval: 1m
    input_series:
      - {series: 'tcps_flows', values: 700x30 900x30}
      - {series: 'tcps_flows_limit', values: 1000x61}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsTablesFull}
      - eval_time: 55m
        alertname: TcpsTablesFull
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Connections are about to lose offload; raise max-flows or buffer-mib"}
  - interval: 1m
    input_series:
      - {series: 'tcps_drops_total{port="web",reason="forged_ip"}', values: 0x30 0+600x30}
      - {series: 'tcps_drops_total{port="web",reason="queue_full"}', values: 0+600x61}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsForgedFrames}
      - eval_time: 55m
        alertname: TcpsForgedFrames
        exp_alerts:
          - exp_labels: {severity: warning, port: web, reason: forged_ip}
            exp_annotations: {summary: "A guest sends from an address or in a VLAN that is not its own"}
  - interval: 1m
    input_series:
      - {series: 'tcps_reload_failed', values: 0x30 1x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsReloadFailed}
      - eval_time: 55m
        alertname: TcpsReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The latest reload has failed, so the file is not what runs; tcps status says why"}
  - interval: 1m
    input_series:
      - {series: 'tcps_restart_needed', values: 0x30 1x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsRestartNeeded}
      - eval_time: 55m
        alertname: TcpsRestartNeeded
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A reload has left changes for a restart; tcps status names them"}
  - interval: 1m
    input_series:
      - {series: 'tcps_port_up{port="web"}', values: 1x30 0x30}
      - {series: 'tcps_port_up{port="spare"}', values: 0x61}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsPortDown}
      - eval_time: 55m
        alertname: TcpsPortDown
        exp_alerts:
          - exp_labels: {severity: warning, port: web}
            exp_annotations: {summary: "A guest's device has run within the last hour, and has stopped"}
  - interval: 1m
    input_series:
      - {series: 'tcps_mac_flaps_total', values: 2x30 2+60x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsAddressFlaps}
      - eval_time: 55m
        alertname: TcpsAddressFlaps
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Two ports use one MAC address; the log names them"}
  - interval: 1m
    input_series:
      - {series: 'tcps_filter_connections{port="web"}', values: 700x30 900x30}
      - {series: 'tcps_filter_connections_limit{port="web"}', values: 1000x61}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsFilterFull}
      - eval_time: 55m
        alertname: TcpsFilterFull
        exp_alerts:
          - exp_labels: {severity: warning, port: web}
            exp_annotations: {summary: "A filter's table is nearly full; see tcps filter entries, or raise max-flows"}
  - interval: 1m
    input_series:
      - {series: 'tcps_port_error{port="vm1"}', values: 0x30 1x30}
    alert_rule_test:
      - {eval_time: 29m, alertname: TcpsPortError}
      - eval_time: 55m
        alertname: TcpsPortError
        exp_alerts:
          - exp_labels: {severity: warning, port: vm1}
            exp_annotations: {summary: "A port cannot work, or its filter is missing; tcps status says why"}
