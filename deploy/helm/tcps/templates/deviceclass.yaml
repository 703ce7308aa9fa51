{{- if .Capabilities.APIVersions.Has "resource.k8s.io/v1" }}
{{- $release := include "tcps.name" . }}
{{- $classes := dict }}
{{- range $name, $parameters := .Values.claims.classes }}
{{- if and (kindIs "map" $parameters) (dig "enabled" true $parameters) }}
{{- $_ := set $classes (eq $name "tcps" | ternary $release $name) (omit $parameters "enabled") }}
{{- end }}
{{- end }}
{{- $resource := and .Values.devicePlugin.asClaims .Values.devicePlugin.ports | empty | ternary "" (print $release "-port") }}
{{- if $resource }}{{ $_ := set $classes $resource .Values.devicePlugin.options }}{{ end }}
{{- range $name, $parameters := $classes }}
---
apiVersion: resource.k8s.io/v1
kind: DeviceClass
metadata:
  name: {{ quote $name }}
spec:
  {{- if eq $name $resource }}
  extendedResourceName: tcps.internal/port
  {{- end }}
  selectors:
    - cel: {expression: device.driver == "tcps.internal"}
    {{- if not $.Values.claims.everyNode }}
    - cel:
        expression: device.attributes["tcps.internal"].?release.orValue({{ quote $release }}) == {{ quote $release }}
    {{- end }}
  config:
    - opaque:
        driver: tcps.internal
        # Port options, and under `allow` those that a claim may set.
        parameters: {{- toYaml $parameters | nindent 10 }}
{{- end }}
{{- end }}
