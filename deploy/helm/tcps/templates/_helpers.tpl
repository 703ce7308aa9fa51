{{/*
What the release's objects are called. A release that has a DaemonSet named tcps keeps that name,
since two switches cannot share a node even for the time of an upgrade.
*/}}
{{- define "tcps.name" -}}
{{- $owner := lookup "apps/v1" "DaemonSet" .Release.Namespace "tcps" | dig "metadata" "annotations" "meta.helm.sh/release-name" "" }}
{{- if .Values.fullnameOverride }}{{ .Values.fullnameOverride }}
{{- else if eq $owner .Release.Name }}tcps
{{- else }}{{ contains "tcps" .Release.Name | ternary .Release.Name (print .Release.Name "-tcps") | trunc 53 | trimSuffix "-" }}
{{- end }}
{{- end }}

{{- define "tcps.config" -}}
[uplink.{{ quote .Values.uplink.interface }}]
{{- range $key, $value := .Values.uplink.options }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- range $name, $filter := .Values.filters }}

[filter.{{ quote $name }}]
{{- range $direction, $rules := $filter }}
{{ $direction }} = {{ toJson $rules }}
{{- end }}
{{- end }}
{{- end }}

{{- define "tcps.placement" -}}
hostNetwork: true
priorityClassName: system-node-critical
nodeSelector: {{- toYaml .Values.nodeSelector | nindent 2 }}
tolerations: {{- toYaml .Values.tolerations | nindent 2 }}
{{- with (.Values.seLinux).options }}
securityContext:
  seLinuxOptions: {{- toYaml . | nindent 4 }}
{{- end }}
{{- with .Values.imagePullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "tcps.image" -}}
image: {{ printf "%s:%s" .Values.image.repository .Values.image.tag | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* Takes the list of capabilities. */}}
{{- define "tcps.security" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  seccompProfile: {type: RuntimeDefault}
  capabilities:
    drop: [ALL]
    add: [{{ join ", " . }}]
{{- end }}
