# The image of `make image`. This is its name after `ctr --namespace k8s.io images import`.
image:
  repository: localhost/tcps
  tag: 0.1.0
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The NIC that leads to the guests' network on every node, and its options.
uplink:
  interface: eno2
  options: {}
# Filters by name, each with the lists `in` and `out`.
filters: {}
# A ConfigMap with a whole tcps.toml, to use in the place of `uplink` and `filters`.
existingConfigMap: ""
# Has a pod try the new `uplink` and `filters` before an upgrade changes anything. It needs a node of `nodeSelector`.
checkBeforeUpgrade: true

# One packet processing engine (PPE) runs on each CPU, and takes up to 480 MiB.
cpus: 1
# Rounds `cpus` up to whole cores of two threads, for a kubelet with `full-pcpus-only`.
fullCores: false
# The default is 512 MiB for each CPU, and 512 MiB more.
memory: ""
# For `mode: xdp` add NET_ADMIN, BPF and IPC_LOCK, and for `host: true` the first two.
extraCapabilities: []
metricsPort: 9477

devicePlugin:
  ports: 64
  options: {}

claims:
  ports: 64
  # Device classes by name. Each has port options, and `allow`: the options that a claim may set.
  classes:
    tcps:
      allow: [mode, queues]

nodeSelector:
  tcps.internal/enabled: "true"
tolerations:
  - operator: Exists
kubeletDir: /var/lib/kubelet

# Objects of other projects, whose definitions must be installed.
prometheusOperator: false
multus: false
