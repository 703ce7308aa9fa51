# `make manifests` writes this file from deploy/helm/tcps. Change that, or patch this with kustomize.
# It has a pod of its own, so that the kubelet can still admit pods while tcps's is replaced.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: tcps-plugin
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tcps-plugin
  updateStrategy:
    type: RollingUpdate
    # The kubelet rejects a pod while no plugin runs. So the new one starts first, and waits for the old one to end.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tcps-plugin
    spec:
      hostNetwork: true
      priorityClassName: system-node-critical
      nodeSelector:
        tcps.internal/enabled: "true"
      tolerations:
        - operator: Exists
      serviceAccountName: tcps-plugin
      containers:
        - name: device-plugin
          image: "tcps:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          command: [/usr/bin/tcps-device-plugin]
          args:
            - --node=$(NODE)
            - --grace=120
            - --ports=64
            - --claims=64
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
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
              add: [DAC_OVERRIDE]
          volumeMounts:
            - {name: run, mountPath: /run/tcps}
            - {name: device-plugins, mountPath: /var/lib/kubelet/device-plugins}
            - {name: pod-resources, mountPath: /var/lib/kubelet/pod-resources, readOnly: true}
            - {name: registry, mountPath: /var/lib/kubelet/plugins_registry}
            - {name: cdi, mountPath: /var/run/cdi}
            - {name: device-info, mountPath: /var/run/k8s.cni.cncf.io/devinfo/dp}
      volumes:
        - name: run
          hostPath: {path: /run/tcps, type: DirectoryOrCreate}
        # This one stays here when the kubelet is given another directory, unless a mount moves it.
        - name: device-plugins
          hostPath: {path: /var/lib/kubelet/device-plugins, type: DirectoryOrCreate}
        - name: pod-resources
          hostPath: {path: /var/lib/kubelet/pod-resources, type: Directory}
        - name: registry
          hostPath: {path: /var/lib/kubelet/plugins_registry, type: Directory}
        - name: cdi
          hostPath: {path: /var/run/cdi, type: DirectoryOrCreate}
        - name: device-info
          hostPath: {path: /var/run/k8s.cni.cncf.io/devinfo/dp, type: DirectoryOrCreate}
