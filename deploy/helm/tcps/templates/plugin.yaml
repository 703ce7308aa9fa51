{{- $name := include "tcps.name" . }}
{{- $kubelet := clean .Values.kubeletDir -}}
# It has a pod of its own, so that the kubelet can still admit pods while tcps's is replaced.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $name }}-plugin
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}-plugin
  updateStrategy:
    type: RollingUpdate
    # The kubelet rejects a pod while no plugin runs. So the new one starts first, and waits for the old one to end.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ $name }}-plugin
    spec:
      {{- include "tcps.placement" . | nindent 6 }}
      serviceAccountName: {{ $name }}-plugin
      containers:
        - name: device-plugin
          {{- include "tcps.image" . | nindent 10 }}
          command: [/usr/bin/tcps-device-plugin]
          args:
            - --node=$(NODE)
            - --grace=120
            - --ports={{ empty .Values.devicePlugin.asClaims | ternary .Values.devicePlugin.ports 0 }}
            - --claims={{ .Values.claims.ports }}
            {{- if ne $name "tcps" }}
            - --release={{ $name }}
            {{- end }}
            {{- if ne $kubelet "/var/lib/kubelet" }}
            - --kubelet-dir={{ $kubelet }}
            {{- end }}
            {{- if and (.Values.seLinux).options (.Values.seLinux).portLabel }}
            - --selinux-label={{ .Values.seLinux.portLabel }}
            {{- end }}
            {{- range $key, $value := .Values.devicePlugin.options }}
            {{- range kindIs "slice" $value | ternary $value (list $value) }}
            - {{ printf "--port-options=%s=%s" $key (toJson . | trimAll "\"") | quote }}
            {{- end }}
            {{- end }}
          env:
            - name: NODE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          # A plugin with bad options has ended by then, so the old one stays. With minReadySeconds in its
          # place, the controller can stall a rollout that surges when two pods get ready close together.
          startupProbe:
            exec: {command: [/usr/bin/tcps-device-plugin, --version]}
            initialDelaySeconds: 15
            periodSeconds: 2
            timeoutSeconds: 10
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          # DAC_OVERRIDE is for removing what a VMM of another user has left in its port's directory.
          {{- include "tcps.security" (list "DAC_OVERRIDE") | nindent 10 }}
          volumeMounts:
            - {name: run, mountPath: /run/tcps}
            - {name: device-plugins, mountPath: /var/lib/kubelet/device-plugins}
            - {name: pod-resources, mountPath: {{ $kubelet }}/pod-resources, readOnly: true}
            - {name: registry, mountPath: {{ $kubelet }}/plugins_registry}
            {{- if ne $kubelet "/var/lib/kubelet" }}
            - {name: moved-device-plugins, mountPath: {{ $kubelet }}/device-plugins}
            {{- end }}
            - {name: cdi, mountPath: /var/run/cdi}
            - {name: device-info, mountPath: /var/run/k8s.cni.cncf.io/devinfo/dp}
      volumes:
        - name: run
          hostPath: {path: /run/tcps, type: DirectoryOrCreate}
        # This one stays here when the kubelet is given another directory, unless a mount moves it.
        - name: device-plugins
          hostPath: {path: /var/lib/kubelet/device-plugins, type: DirectoryOrCreate}
        {{- if ne $kubelet "/var/lib/kubelet" }}
        - name: moved-device-plugins
          hostPath: {path: {{ $kubelet }}/device-plugins, type: DirectoryOrCreate}
        {{- end }}
        - name: pod-resources
          hostPath: {path: {{ $kubelet }}/pod-resources, type: Directory}
        - name: registry
          hostPath: {path: {{ $kubelet }}/plugins_registry, type: Directory}
        - name: cdi
          hostPath: {path: /var/run/cdi, type: DirectoryOrCreate}
        - name: device-info
          hostPath: {path: /var/run/k8s.cni.cncf.io/devinfo/dp, type: DirectoryOrCreate}
