# The image of `make image`. This is its name after `ctr --namespace k8s.io images import`.
image:
  repository: localhost/tcps
  tag: 0.1.0
  pullPolicy: IfNotPresent
imagePullSecrets: []
# The name of the objects. By default it is the release's, followed by -tcps unless it has that.
fullnameOverride: ""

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

# The resource tcps.internal/port. With `ports: 0` there is none.
devicePlugin:
  ports: 64
  options: {}
  # Serves it from the ports of `claims`, so that its pods outlast a reboot. It needs the feature gate DRAExtendedResource.
  asClaims: false

claims:
  ports: 64
  # Device classes by name. Each has port options, and `allow`: the options that a claim may set.
  # The class `tcps` gets the objects' name. `enabled: false` leaves a class out.
  classes:
    tcps:
      allow: [mode, queues]
  # Lets the classes use the nodes of other releases too. Those must have the same filters.
  everyNode: false

nodeSelector:
  tcps.internal/enabled: "true"
tolerations:
  - operator: Exists
# The kubelet's --root-dir, such as /var/lib/k0s/kubelet.
kubeletDir: /var/lib/kubelet
seLinux:
  # The pods' seLinuxOptions. On nodes with SELinux, give {type: spc_t}.
  options: {}
  # With those, the label of the directories that pods get.
  portLabel: system_u:object_r:container_file_t:s0

# Objects of other projects, whose definitions must be installed.
prometheusOperator: false
# Labels for its objects. kube-prometheus-stack wants {release: NAME}, with the name of its own release.
prometheusLabels: {}
multus: false
