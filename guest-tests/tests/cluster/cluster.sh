# shellcheck shell=bash disable=SC2034
# How the steps make pods, and look at the cluster.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/shell.sh"

deploy=$(dirname "$0")/../../../deploy
pods=/api/v1/namespaces/default/pods
dra=/apis/resource.k8s.io/v1
resource='{resources: {limits: {"tcps.internal/port": 1}}}'
claim='{resources: {claims: [{name: "net"}]}}'
privileged='{securityContext: {privileged: true}}'
claimed_socket=/var/run/tcps/net/nic/vhost.sock

# Creates a pod, whose container and spec are added to in jq's language: pod NAME SCRIPT CONTAINER [SPEC]
pod() {
    jq --null-input --arg name "$1" --arg script "$2" "
        ({name: \"main\", image: \"registry.example.com/qemu-guest:1\", command: [\"sh\", \"-c\", \$script]} + $3) as \$container
        | {metadata: {name: \$name}, spec: ({terminationGracePeriodSeconds: 1, containers: [\$container]} + ${4:-null})}" |
        api $pods --json @- >/dev/null
}

# The same, with a claim for one port: claiming_pod NAME SCRIPT CONTAINER PARAMETERS [CLASS]
claiming_pod() {
    jq --null-input "{metadata: {name: \"$1\"}, spec: {spec: {devices: {
            requests: [{name: \"nic\", exactly: {deviceClassName: \"${5:-tcps}\"}}],
            config: [{opaque: {driver: \"tcps.internal\", parameters: $4}}]}}}}" |
        api $dra/namespaces/default/resourceclaimtemplates --json @- >/dev/null
    pod "$1" "$2" "$claim + $3" "$(from_template "$1")"
}

# What a pod's spec needs for a claim from a template.
from_template() {
    echo "{resourceClaims: [{name: \"net\", resourceClaimTemplateName: \"$1\"}]}"
}

is_gone() {
    api $pods | jq --exit-status "all(.items[]; .metadata.name != \"$1\")"
}

remove() {
    for name; do
        api "$pods/$name" -X DELETE >/dev/null
    done
}

# Whether a condition holds for the port of a pod.
port_of() {
    tcps ports --json | jq --exit-status ".[] | select(.pod == \"default/$1\") | $2"
}

ports_are() {
    tcps ports --json | jq --exit-status "$1"
}

has_said() {
    grep --quiet "$2" /var/log/pods/*_"$1"_*/*/*.log
}

has_event() {
    holds "/api/v1/namespaces/default/events?fieldSelector=involvedObject.name=$1" "any(.items[]; .message | test(\"$2\"))"
}

rolled_out() {
    for name; do
        eventually holds "/apis/apps/v1/namespaces/tcps/daemonsets/$name" '.metadata.generation == .status.observedGeneration
            and (.status | [.updatedNumberScheduled, .numberAvailable, .currentNumberScheduled] == [1, 1, 1])'
    done
}

patch_daemonset() {
    api "/apis/apps/v1/namespaces/tcps/daemonsets/$1" -X PATCH -H 'Content-Type: application/json-patch+json' --data "[$2]" >/dev/null
}

# How many ports the node offers as a resource, and to claims.
offers() {
    eventually holds /api/v1/nodes/node "(.status.allocatable[\"tcps.internal/port\"] // \"0\") == \"$1\""
    eventually holds $dra/resourceslices "[.items[].spec.devices[]?] | length == $2"
}

metrics() {
    curl --silent --fail 127.0.0.1:9477/metrics
}

# Starts a connection to each guest that carries data both ways, with every byte checked.
start_load() {
    rm -f verified load-*.log
    for number; do
        daemon "load-$number" far tcps-load drive "198.18.0.$number:7" verify count=1 until=verified
        eventually grep connected "load-$number.log"
    done
    eventually ports_are "map(select(.connections.terminated > 0 and .terminated_bytes.from_guest > 100000)) | length == $#"
}

finish_load() {
    touch verified
    for log in load-*.log; do
        wait "$(cat "/run/${log%.log}.pid")" || { cat "$log" && false; }
        grep '^1 connections intact' "$log"
    done
}

# Installs the chart of CHART, or else the present one. The release is not named as its objects are, which an upgrade must keep.
install_chart() {
    helm upgrade --install net "${CHART:-$deploy/helm/tcps}" --namespace tcps --force-conflicts --set uplink.options.rate=1mbit \
        --set-json 'claims.classes.tcps.allow=["weight", "kvm", "vlan", "mode"]' "$@" >helm.log
}

# The same without the pod that checks it, which takes time.
change_chart() {
    install_chart --no-hooks "$@"
}

# Whether the cgroup of a pod has at least so many bytes by one of its files: pod_has POD FILE KEY BYTES
pod_has() {
    local uid
    uid=$(api "$pods/$1" | jq --raw-output .metadata.uid)
    [ "$(sed -n "s/^$3 *//p" "/sys/fs/cgroup/kubepods/burstable/pod$uid/$2" | head -n 1)" -ge "$4" ]
}

# Ends the kubelet and every container, and empties what a reboot would. The arguments are the new kubelet's.
reboot_node() {
    signal KILL kubelet
    ctr --namespace k8s.io tasks list | awk 'NR > 1 && $3 == "RUNNING" { print $2 }' | xargs kill -KILL || true
    sleep 5
    rm -rf /run/{tcps,cdi,k8s.cni.cncf.io}
    start_kubelet 198.18.1.10 "$@"
}
