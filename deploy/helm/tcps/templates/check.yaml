{{- if gt (add .Values.devicePlugin.ports .Values.claims.ports) 250 }}
{{- fail "devicePlugin.ports and claims.ports may be 250 together; lower one of them" }}
{{- end }}
{{- if and .Values.devicePlugin.asClaims (or .Values.multus (not (.Capabilities.APIVersions.Has "resource.k8s.io/v1"))) }}
{{- fail "devicePlugin.asClaims needs Kubernetes 1.34 or later, and does not go with multus" }}
{{- end }}
{{- if not .Values.existingConfigMap }}
{{- range append (values .Values.claims.classes) .Values.devicePlugin.options | compact }}
{{- range kindIs "slice" .filter | ternary .filter (list .filter) | compact }}
{{- if and (ne . "none") (not (hasKey $.Values.filters .)) }}
{{- fail (printf "the filter %q is named, but is not among the value `filters`" .) }}
{{- end }}
{{- end }}
{{- end }}
{{- if .Values.checkBeforeUpgrade }}
# A node's tcps stops before the next one reads its configuration. So one node tries that beforehand.
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "tcps.name" . }}-check
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
    config: {{ include "tcps.config" . | quote }}
spec:
  {{- include "tcps.placement" . | nindent 2 }}
  automountServiceAccountToken: false
  restartPolicy: Never
  containers:
    - name: check
      {{- include "tcps.image" . | nindent 6 }}
      args: [check, --config=/etc/tcps/tcps.toml, --state-dir=/run/tcps/state]
      {{- include "tcps.security" list | nindent 6 }}
      volumeMounts:
        - {name: run, mountPath: /run/tcps}
        - {name: config, mountPath: /etc/tcps}
  volumes:
    - name: run
      hostPath: {path: /run/tcps, type: DirectoryOrCreate}
    - name: config
      downwardAPI:
        items: [{path: tcps.toml, fieldRef: {fieldPath: "metadata.annotations['config']"}}]
{{- end }}
{{- end }}
