{{- if not .Values.existingConfigMap -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "tcps.name" . }}
data:
  tcps.toml: | {{- include "tcps.config" . | nindent 4 }}
{{- end }}
