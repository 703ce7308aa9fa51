# shellcheck shell=bash
# What node.sh and steps.sh share. Both run in the emulated machine, in the test's directory.
set -eEuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND" >&2' ERR

runtime=$TARGET/container-runtime/usr
# shellcheck disable=SC2034,SC2153 # main.rs sets the one, and the steps read the other.
read -ra releases <<<"$RELEASES"
gates=DRAExtendedResource=true
export PATH=$TARGET/release:$runtime/bin:$runtime/sbin:$PATH KUBECONFIG=/run/lab/kubeconfig HOME=/run TMPDIR=/tmp
unset {http,https,all}_proxy

# Runs a command until it succeeds. The limit is there to end a hang.
eventually() {
    local limit=$((SECONDS + ${WITHIN:-400}))
    until "$@" >/run/attempt 2>&1; do
        if [ $SECONDS -gt $limit ]; then
            echo "Still waiting for: $*" >&2
            cat /run/attempt >&2
            tail -n 20 /var/log/pods/*/*/*.log >pods.log
            kubectl get events --all-namespaces >events.log
            return 1
        fi
        sleep 3
    done
}

# Asks the API server. kubectl takes several seconds of the machine's CPU to start.
api() {
    curl --silent --show-error --fail-with-body --max-time 30 --cacert ca.crt --oauth2-bearer admin "https://10.96.0.1$1" "${@:2}"
}

# Whether a condition in jq's language holds for the object at a path.
holds() {
    api "$1" | jq --exit-status "$2"
}

# Starts a program in the background, with its output in NAME.log: daemon NAME COMMAND...
daemon() {
    "${@:2}" >>"$1.log" 2>&1 </dev/null &
    echo $! >"/run/$1.pid"
}

signal() {
    kill "-$1" "$(cat "/run/$2.pid")"
}

# start_kubelet ADDRESS [FLAG]...
start_kubelet() {
    daemon kubelet kubelet --config kubelet.yaml --kubeconfig kubeconfig --hostname-override node --feature-gates "$gates" --node-ip "$@"
}

# Runs a command on the host at the other end of the node's uplink.
far() {
    nsenter --net=/run/far "$@"
}
