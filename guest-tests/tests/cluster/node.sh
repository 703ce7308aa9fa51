#!/usr/bin/env bash
# Makes the emulated machine a cluster of one node.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/shell.sh"

make_network() {
    hostname node
    printf '127.0.0.1 localhost\n198.18.1.10 node\n' >/etc/hosts
    : >/etc/resolv.conf
    touch /run/far
    unshare --net=/run/far true
    # The API server listens on its service's address, so that no kube-proxy is needed.
    ip -batch - <<END
link set lo up
address add 10.96.0.1/32 dev lo
link add name eno1 up type veth peer name unplugged
link set unplugged up
address add 198.18.1.10/24 dev eno1
address add 2001:2:0:1::10/64 dev eno1 nodad
link add name eno2 up type veth peer name eth0 netns /run/far
END
    far ip address add 198.18.0.1/24 dev eth0
    far ip link set eth0 up
}

make_keys() {
    local new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
    "${new[@]}" -subj /CN=ca -keyout ca.key -out ca.crt 2>/dev/null
    "${new[@]}" -subj /CN=node -keyout node.key -out node.crt -CA ca.crt -CAkey ca.key \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:10.96.0.1 2>/dev/null
    echo admin,admin,admin,system:masters >tokens.csv
    cat >kubeconfig <<END
apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "https://10.96.0.1", certificate-authority: ca.crt}}]
users: [{name: test, user: {token: admin}}]
contexts: [{name: test, context: {cluster: test, user: test}}]
current-context: test
END
}

# The API server gives up on a start that is slow, so it gets less to do, and more time.
start_api_server() {
    local unused=({autoscaling/v1,autoscaling/v2,batch/v1,certificates.k8s.io/v1,flowcontrol.apiserver.k8s.io/v1}"=false")
    daemon etcd etcd --data-dir /run/etcd --unsafe-no-fsync --log-level warn
    daemon kube-apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 --bind-address 10.96.0.1 --secure-port 443 \
        --advertise-address 198.18.1.10 --service-cluster-ip-range 10.96.0.0/24 --allow-privileged \
        --tls-cert-file node.crt --tls-private-key-file node.key --token-auth-file tokens.csv --authorization-mode RBAC \
        --service-account-key-file node.crt --service-account-signing-key-file node.key --service-account-issuer https://10.96.0.1 \
        --kubelet-preferred-address-types InternalIP --disable-admission-plugins TaintNodesByCondition \
        --watch-cache=false --enable-priority-and-fairness=false --etcd-healthcheck-timeout 20s --etcd-readycheck-timeout 20s \
        --feature-gates "$gates" --runtime-config "$(IFS=, && echo "${unused[*]}")"
    eventually api /readyz
}

start_runtime() {
    mkdir -p /etc/cni/net.d
    cat >/etc/cni/net.d/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "ptp", "ipam": {"type": "host-local", "subnet": "198.18.2.0/24"}}]}
END
    cat >containerd.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
enable_cdi = true
disable_apparmor = true
cni.bin_dir = "$TARGET/cni/lib/cni"
cni.max_conf_num = 2
END
    daemon containerd containerd --config containerd.toml --log-level warn
    eventually ctr version
    import_images >images.log
}

import_images() {
    local images=(ctr --namespace k8s.io images)
    # The first release's manifests expect its image to have come from a registry, which gives it a full name.
    "${images[@]}" import "${releases[0]}/tcps-image.tar"
    "${images[@]}" tag tcps:0.1.0 {docker.io/library,registry.example.com}/tcps:0.1.0
    "${images[@]}" import "${releases[1]}/tcps-image.tar"
    "${images[@]}" tag localhost/tcps:{0.1.0,second}
    for archive in "$TARGET/packages/tcps-image.tar" pause.tar guest.tar; do
        "${images[@]}" import "$archive"
    done
    "${images[@]}" tag localhost/tcps:{0.1.0,next}
}

start_cluster() {
    make_network
    make_keys
    echo 128 >/proc/sys/vm/nr_hugepages
    start_api_server
    local flags=(--kubeconfig kubeconfig --leader-elect=false --secure-port 0 --feature-gates "$gates")
    daemon kube-scheduler kube-scheduler "${flags[@]}"
    daemon kube-controller-manager kube-controller-manager "${flags[@]}" --root-ca-file ca.crt \
        --controllers daemonset,serviceaccount,root-ca-cert-publisher,resource-claim-controller,resourcequota,garbagecollector
    start_runtime
    cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
tlsCertFile: node.crt
tlsPrivateKeyFile: node.key
cgroupDriver: cgroupfs
makeIPTablesUtilChains: false
localStorageCapacityIsolation: false
evictionHard: {memory.available: 10Mi}
END
    start_kubelet 198.18.1.10
    eventually holds /api/v1/nodes/node '.status.conditions[] | select(.type == "Ready") | .status == "True"'
    kubectl label node node tcps.internal/enabled=true
}

"$@"
