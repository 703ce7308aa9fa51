{{- $name := include "tcps.name" . }}
{{- $cpus := int .Values.cpus }}
{{- if .Values.fullCores }}{{ $cpus = add $cpus (mod $cpus 2) }}{{ end }}
{{- $memory := .Values.memory | default (printf "%dMi" (mul 512 (add1 $cpus))) -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $name }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # The old process must have let go of the state directory.
      maxSurge: 0
      maxUnavailable: 1
  minReadySeconds: 10
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ $name }}
      {{- if not .Values.existingConfigMap }}
      annotations:
        checksum/config: {{ include "tcps.config" . | sha256sum }}
      {{- end }}
    spec:
      {{- include "tcps.placement" . | nindent 6 }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      containers:
        - name: tcps
          {{- include "tcps.image" . | nindent 10 }}
          args:
            - run
            - --config=/etc/tcps/tcps.toml
            - --state-dir=/run/tcps/state
            - --metrics=[::]:{{ .Values.metricsPort }}
            - --ppe-cpus=all
          ports:
            - name: metrics
              containerPort: {{ .Values.metricsPort }}
          # Whole CPUs, and requests equal to the limits: under the static CPU policy, the PPEs then have
          # their cores to themselves. With `full-pcpus-only`, ask for whole cores, such as "2".
          resources:
            requests: {cpu: "{{ $cpus }}", memory: {{ $memory }}}
            limits: {cpu: "{{ $cpus }}", memory: {{ $memory }}}
          # DAC_OVERRIDE is for the socket of a VMM that listens as another user.
          {{- include "tcps.security" (concat (list "NET_RAW" "DAC_OVERRIDE") .Values.extraCapabilities) | nindent 10 }}
          readinessProbe:
            httpGet: {path: "/readyz?uplink", port: metrics}
            periodSeconds: 5
            timeoutSeconds: 6
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            initialDelaySeconds: 10
            periodSeconds: 10
            timeoutSeconds: 6
            failureThreshold: 2
          volumeMounts:
            - {name: run, mountPath: /run/tcps}
            - {name: config, mountPath: /etc/tcps, readOnly: true}
      volumes:
        # The sockets and the state, which the next pod goes on with.
        - name: run
          hostPath: {path: /run/tcps, type: DirectoryOrCreate}
        - name: config
          configMap: {name: {{ .Values.existingConfigMap | default $name }}}
