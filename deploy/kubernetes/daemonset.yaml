apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: tcps
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tcps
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
        app.kubernetes.io/name: tcps
    spec:
      hostNetwork: true
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      nodeSelector:
        tcps.internal/enabled: "true"
      containers:
        - name: tcps
          image: tcps
          args:
            - run
            - --config=/etc/tcps/tcps.toml
            - --state-dir=/run/tcps/state
            - --metrics=0.0.0.0:9477
            - --ppe-cpus=all
          ports:
            - name: metrics
              containerPort: 9477
          # Whole CPUs, and requests equal to the limits, in both containers: under the static CPU
          # policy, the PPEs then have their cores to themselves. Each takes up to 400 MiB.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
              add: [NET_RAW]
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 6
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 6
            failureThreshold: 2
          volumeMounts:
            - {name: run, mountPath: /run/tcps}
            - {name: config, mountPath: /etc/tcps, readOnly: true}
        - name: device-plugin
          image: tcps
          command: [/usr/bin/tcps-device-plugin]
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {cpu: 50m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: run, mountPath: /run/tcps}
            - {name: device-plugins, mountPath: /var/lib/kubelet/device-plugins}
            - {name: pod-resources, mountPath: /var/lib/kubelet/pod-resources, readOnly: true}
            - {name: device-info, mountPath: /var/run/k8s.cni.cncf.io/devinfo/dp}
      volumes:
        # The sockets and the state, which the next pod goes on with.
        - name: run
          hostPath: {path: /run/tcps, type: DirectoryOrCreate}
        - name: config
          configMap: {name: tcps}
        - name: device-plugins
          hostPath: {path: /var/lib/kubelet/device-plugins, type: Directory}
        - name: pod-resources
          hostPath: {path: /var/lib/kubelet/pod-resources, type: Directory}
        - name: device-info
          hostPath: {path: /var/run/k8s.cni.cncf.io/devinfo/dp, type: DirectoryOrCreate}
