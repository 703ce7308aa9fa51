#!/usr/bin/env bash
# The steps of the cluster test, which main.rs runs in order.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/cluster.sh"

an_upgrade_from_the_first_release_keeps_a_pods_port() {
    cp -r "${releases[0]}/source/deploy/kubernetes" released
    cp -r "$deploy/kubernetes" current
    # The cap leaves the machine's CPUs to the cluster.
    echo 'rate = "1mbit"' | tee --append {released,current}/tcps.toml >/dev/null
    sed -i 's/# - deviceclass/- deviceclass/' current/kustomization.yaml
    kubectl apply -k released >/dev/null
    eventually holds /api/v1/nodes/node '.status.allocatable["tcps.internal/port"] == "64"'
    pod early "exec namespace-guest \$TCPS_SOCKETS 198.18.0.31" "$resource + $privileged"
    eventually has_said early listening
    start_load 31
    kubectl apply -k current >/dev/null
    rolled_out tcps tcps-plugin
    offers 64 64
    eventually port_of early '.state == "running" and .connections.terminated == 1'
    finish_load
}

there_are_as_many_ppes_as_the_cpu_limit() {
    [ "$(nproc)" = 2 ]
    kubectl --namespace tcps exec daemonset/tcps -- tcps status --json | jq --exit-status '.ppes | length == 1'
}

an_upgrade_from_the_second_release_keeps_a_claims_port() {
    kubectl --namespace tcps delete daemonsets,serviceaccounts,clusterroles,clusterrolebindings,deviceclasses,validatingadmissionpolicies,validatingadmissionpolicybindings \
        tcps tcps-plugin --ignore-not-found --cascade=foreground >/dev/null
    CHART=${releases[1]}/source/deploy/helm/tcps install_chart --set image.tag=second
    rolled_out tcps tcps-plugin
    offers 64 64
    claiming_pod light "exec namespace-guest $claimed_socket 198.18.0.32" "$privileged" '{weight: 1}'
    eventually has_said light listening
    start_load 31 32
    install_chart
    rolled_out tcps tcps-plugin
    offers 64 64
    finish_load
    remove early
    eventually ports_are 'map(.pod) == ["default/light"]'
}

helm_checks_a_configuration_before_it_changes_anything() {
    # The schema cannot see this mistake.
    if install_chart --set-json 'filters.web={"in": ["tpc 80"]}' 2>refusal.log; then false; fi
    has_said tcps-check 'tpc 80'
    holds /apis/apps/v1/namespaces/tcps/daemonsets/tcps '.metadata.generation == 2'
}

claims_share_a_capped_uplink_by_weight() {
    kubectl apply -f "$deploy/kubernetes/example-pod.yaml" >/dev/null
    WITHIN=900 eventually has_said guest listening
    for number in 30 32; do
        far tcps-load drive 198.18.0.$number:7 download count=2 seconds=70 >download$number.log &
    done
    sleep 20
    tcps ports --json >before.json
    sleep 45
    tcps ports --json >after.json
    wait
    jq --exit-status --slurp 'map(map({key: .pod, value: .wire_bytes.from_guest}) | from_entries)
        | (.[1]["default/guest"] - .[0]["default/guest"]) / (.[1]["default/light"] - .[0]["default/light"])
        | "The pods got \(.) to 1.", (. > 2.7 and . < 3.3)' before.json after.json
}

metrics_name_each_ports_pod() {
    for name in guest light; do
        metrics | grep "^tcps_port_pod_info{" | grep "port=$(port_of $name .name)" | grep 'namespace="default"' | grep "pod=\"$name\""
    done
}

a_guest_that_does_not_preallocate_is_warned_of() {
    cat /var/log/pods/tcps_*/tcps/*.log | grep 'not preallocated' >warnings.log
    grep "port $(port_of light .name | tr -d '"'):" warnings.log
    if grep "port $(port_of guest .name | tr -d '"'):" warnings.log; then false; fi
    # The example's own pod has paid for every page of its guest.
    pod_has guest memory.stat shmem $((1 << 30))
    remove guest
}

a_refused_option_is_named_in_an_event() {
    claiming_pod bad 'sleep 1d' null '{vlan: 9999}'
    claiming_pod greedy 'sleep 1d' null '{rate: "1gbit"}'
    eventually has_event bad 'vlan.*9999'
    eventually has_event greedy 'does not let a claim set rate'
    remove bad greedy
    eventually ports_are 'length == 1'
}

two_classes_in_one_claim_each_have_their_options() {
    change_chart --set claims.classes.ten.vlan=10,claims.classes.twenty.vlan=20,claims.classes.vm.kubevirt=true,claims.classes.vm.allow='{weight}'
    jq --null-input '{metadata: {name: "both"}, spec: {spec: {devices: {requests: ["ten", "twenty"] | map({name: ., exactly: {deviceClassName: .}})}}}}' |
        api $dra/namespaces/default/resourceclaimtemplates --json @- >/dev/null
    pod both 'cat /var/run/kubernetes.io/*/*/net/twenty/tcps.internal-metadata.json; sleep 1d' "$claim" "$(from_template both)"
    eventually has_said both /var/run/tcps/net/twenty/vhost.sock
    eventually ports_are 'map(select(.pod == "default/both") | .vlan) | sort == [10, 20]'
    remove both
}

a_token_can_change_only_its_own_nodes_slice() {
    local token
    token=$(cat "$(grep --files-with-matches '^tcps$' /var/lib/kubelet/pods/*/volumes/*/kube-api-access-*/namespace | sed 's/namespace$/token/')")
    slice_of() {
        jq --null-input "{apiVersion: \"resource.k8s.io/v1\", kind: \"ResourceSlice\", metadata: {name: \"$1-tcps.internal\"},
            spec: {driver: \"tcps.internal\", nodeName: \"$1\", pool: {name: \"$1\", generation: 1, resourceSliceCount: 1}}}"
    }
    label() {
        api "$dra/resourceslices/$1-tcps.internal" --oauth2-bearer "$token" -X PATCH -H 'Content-Type: application/merge-patch+json' \
            --data '{"metadata": {"labels": {"a": "b"}}}'
    }
    if slice_of other | api $dra/resourceslices --oauth2-bearer "$token" --json @- >created.log 2>&1; then false; fi
    slice_of other | api $dra/resourceslices --json @- >/dev/null
    if label other >patched.log 2>&1; then false; fi
    [ "$(grep --files-with-matches 'only the slice of the node' created.log patched.log | wc -l)" = 2 ]
    label node >/dev/null
    for name in other node; do
        api $dra/resourceslices/$name-tcps.internal -X DELETE >/dev/null
    done
    offers 64 64
}

libvirt_boots_a_guest_as_kubevirt_would() {
    sed '/^---/,$d' "$deploy/kubernetes/example-vm.yaml" | kubectl apply -f - >/dev/null
    pod vm 'exec launcher' '{resources: {claims: [{name: "net"}], limits: {"hugepages-2Mi": "192Mi", memory: "1Gi"}},
            securityContext: {runAsUser: 107, runAsGroup: 107, capabilities: {drop: ["ALL"]}},
            volumeMounts: [{name: "pages", mountPath: "/dev/hugepages"}]}' \
        "$(from_template vm) + {securityContext: {fsGroup: 107}, volumes: [{name: \"pages\", emptyDir: {medium: \"HugePages\"}}]}"
    WITHIN=900 eventually has_said vm listening
    port_of vm '.state == "running" and .weight == 3'
    pod_has vm hugetlb.2MB.current '' $((192 << 20))
}

ports_outlast_restarts_of_tcps_the_driver_and_the_kubelet() {
    # No VMM speaks for the ports of these two.
    pod idle 'sleep 1d' "$resource"
    pod starting 'sleep 1d' null "{initContainers: [\$container + $resource + {name: \"first\"}]}"
    eventually port_of idle true
    eventually port_of starting true
    start_load 34
    local sockets=/run/tcps/pods directories
    directories=$(ls -di $sockets/*/)
    change_chart --set image.tag=next
    # This one does not wait for the scheduler, and arrives as the old pods go.
    eventually holds /api/v1/namespaces/tcps/pods 'any(.items[].spec.containers[0].image; . == "localhost/tcps:next")'
    pod meanwhile "until test -S \$TCPS_SOCKETS; do sleep 1; done; echo served; sleep 1d" "$resource" '{nodeName: "node"}'
    rolled_out tcps tcps-plugin
    eventually has_said meanwhile served
    remove meanwhile
    eventually ports_are 'length == 4'
    signal STOP kube-apiserver
    signal KILL kubelet
    sleep 2
    start_kubelet 198.18.1.10
    eventually curl --silent --fail 127.0.0.1:10248/healthz
    sleep 50
    signal CONT kube-apiserver
    # Long enough for the plugin to look three times.
    sleep 50
    offers 64 64
    [ "$(ls -di $sockets/*/)" = "$directories" ]
    ports_are 'length == 4'
    finish_load
    remove vm light starting
    eventually ports_are 'map(.pod) == ["default/idle"]'
}

a_claim_that_passes_to_another_pod_takes_its_name() {
    jq --null-input '{metadata: {name: "net"}, spec: {devices: {requests: [{name: "nic", exactly: {deviceClassName: "tcps"}}]}}}' |
        api $dra/namespaces/default/resourceclaims --json @- >/dev/null
    for name in first second; do
        pod $name "test -S $claimed_socket && echo served; sleep 1d" "$claim" '{resourceClaims: [{name: "net", resourceClaimName: "net"}]}'
        eventually has_said $name served
    done
    remove first
    eventually port_of second true
}

pods_come_and_go_while_tcps_is_away() {
    local selector=/spec/template/spec/nodeSelector/absent
    patch_daemonset tcps '{"op": "add", "path": "'$selector'", "value": "true"}'
    eventually sh -c '! tcps status'
    remove second
    eventually is_gone second
    pod late "until test -S \$TCPS_SOCKETS; do sleep 1; done; echo served; sleep 1d" "$resource"
    claiming_pod later "test -S $claimed_socket && echo served; sleep 1d" null '{}'
    eventually holds $pods/late '.status.phase == "Running"'
    eventually holds $pods/later .spec.nodeName
    patch_daemonset tcps '{"op": "remove", "path": "'$selector'"}'
    eventually has_said late served
    eventually has_said later served
    remove later
    eventually ports_are 'map(.pod) | sort == ["default/idle", "default/late"]'
}

a_node_whose_uplink_is_down_offers_no_ports() {
    rolled_out tcps
    far ip link set eth0 down
    offers 0 0
    eventually holds /apis/apps/v1/namespaces/tcps/daemonsets/tcps '.status.numberReady == 0'
    # This is the condition of the alert TcpsUplinkDown.
    metrics | grep '^tcps_uplink_up{.*} 0$'
    port_of idle true
    far ip link set eth0 up
    offers 64 64
}

# containerd calls the plugins of a second network as Multus does.
a_pod_starts_with_the_network_for_multus() {
    sed -n "s/^  config: '\(.*\)'$/\1/p" "$deploy/kubernetes/multus.yaml" >/etc/cni/net.d/tcps.conf
    pod attached 'ip -details link; sleep 1d' null
    eventually has_said attached dummy
    remove attached
    eventually is_gone attached
    rm /etc/cni/net.d/tcps.conf
}

a_second_release_stands_beside_the_first() {
    helm install other "$deploy/helm/tcps" --namespace tcps --set uplink.interface=enp1s0 --set-json 'nodeSelector={"tcps.internal/enabled": "other"}' >helm.log
    holds /apis/apps/v1/namespaces/tcps/daemonsets '[.items[].metadata.name] == ["other-tcps", "other-tcps-plugin", "tcps", "tcps-plugin"]'
    # Its class has no ports on this node.
    claiming_pod elsewhere 'sleep 1d' null '{}' other-tcps
    eventually has_event elsewhere 'cannot allocate all claims'
    remove elsewhere
    helm uninstall other --namespace tcps >helm.log
}

a_tainted_ipv6_node_gets_a_new_pod_that_is_ready() {
    signal KILL kubelet
    sleep 2
    start_kubelet 2001:2:0:1::10
    eventually holds /api/v1/nodes/node '.status.addresses[0].address == "2001:2:0:1::10"'
    kubectl taint node node maintenance:NoSchedule >/dev/null
    kubectl --namespace tcps delete pod --selector app.kubernetes.io/name=tcps >/dev/null
    eventually holds '/api/v1/namespaces/tcps/pods?labelSelector=app.kubernetes.io/name=tcps' \
        '.items[0].status | .podIP == "2001:2:0:1::10" and .containerStatuses[0].ready'
    kubectl taint node node maintenance- >/dev/null
}

bad_port_options_stop_the_rollout() {
    patch_daemonset tcps-plugin '{"op": "add", "path": "/spec/template/spec/containers/0/args/-", "value": "--port-options=vlan=9999"}'
    eventually holds /api/v1/namespaces/tcps/pods 'any(.items[].status.containerStatuses[]?.lastState.terminated.message; . and test("vlan.*9999"))'
    # The old plugin goes on.
    holds /api/v1/namespaces/tcps/pods?labelSelector=app.kubernetes.io/name=tcps-plugin '.items | length == 2'
    offers 64 64
}

a_vmm_that_is_not_root_can_listen() {
    change_chart --set image.tag=next,devicePlugin.options.mode=client
    rolled_out tcps-plugin
    offers 64 64
    local user='{securityContext: {runAsUser: 107}}'
    local qemu='exec qemu-system-x86_64 -S -nodefaults -display none -netdev vhost-user,id=n,chardev=c -chardev socket,id=c,server=on,path='
    pod listener "$qemu\$TCPS_SOCKETS" "$resource + $user"
    claiming_pod claimant "$qemu$claimed_socket" "$user" '{mode: "client"}'
    eventually port_of listener '.state == "connected"'
    eventually port_of claimant '.state == "connected"'
    remove claimant
}

ports_go_with_their_pods_after_their_number_is_lowered() {
    change_chart --set image.tag=next,devicePlugin.ports=1
    rolled_out tcps-plugin
    offers 1 64
    eventually ports_are 'map(.pod) | sort == ["default/idle", "default/late", "default/listener"]'
    remove idle late listener
    eventually ports_are 'length == 0'
    [ -z "$(ls /run/tcps/pods)" ]
}

the_kubelet_may_have_another_directory() {
    kubectl --namespace tcps delete daemonset tcps-plugin --cascade=foreground >/dev/null
    reboot_node --root-dir /var/lib/k0s/kubelet
    change_chart --set image.tag=next,kubeletDir=/var/lib/k0s/kubelet/
    rolled_out tcps tcps-plugin
    offers 64 64
    pod moved "test -S \$TCPS_SOCKETS && test -S $claimed_socket && echo served; sleep 1d" "$resource * $claim" "$(from_template later)"
    eventually has_said moved served
    remove moved
    eventually ports_are 'length == 0'
}

a_class_can_be_the_only_way_in() {
    local page=$deploy/../docs/kubernetes.md
    awk '/^# gold.yaml/, /^```/' "$page" | sed '$d' >gold.yaml
    awk '/^# no-gold.yaml/, /^```/' "$page" | sed '$d' >no-gold.yaml
    helm upgrade net "$deploy/helm/tcps" --namespace tcps --no-hooks --reuse-values --values gold.yaml >helm.log
    rolled_out tcps tcps-plugin
    offers 0 64
    holds $dra/deviceclasses '[.items[].metadata.name] == ["gold"]'
    claiming_pod paying 'test -c /dev/kvm && echo served; sleep 1d' null '{}' gold
    eventually has_said paying served
    port_of paying '.vlan == 7 and .filter.name == "web"'
    kubectl apply -f no-gold.yaml >/dev/null
    eventually holds /api/v1/namespaces/default/resourcequotas '.items[0].status.used'
    claiming_pod barred 'sleep 1d' null '{}' gold
    eventually has_event barred 'exceeded quota'
    remove paying barred
    kubectl delete -f no-gold.yaml >/dev/null
}

a_pod_whose_resource_is_a_claim_outlasts_a_reboot() {
    change_chart --set image.tag=next,kubeletDir=/var/lib/k0s/kubelet,devicePlugin.asClaims=true,devicePlugin.options.weight=5
    rolled_out tcps tcps-plugin
    # The kubelet and the node still know of the device plugin.
    signal KILL kubelet
    rm /var/lib/kubelet/device-plugins/kubelet_internal_checkpoint
    api /api/v1/nodes/node/status -X PATCH -H 'Content-Type: application/merge-patch+json' \
        --data '{"status": {"capacity": {"tcps.internal/port": null}, "allocatable": {"tcps.internal/port": null}}}' >/dev/null
    start_kubelet 198.18.1.10 --root-dir /var/lib/k0s/kubelet
    pod lasting "test -S \$TCPS_SOCKETS && echo served; sleep 1d" "$resource"
    eventually has_said lasting served
    reboot_node --root-dir /var/lib/k0s/kubelet
    eventually sh -c 'grep served /var/log/pods/*_lasting_*/main/[1-9].log'
    port_of lasting '.weight == 5'
    remove lasting
    eventually holds $dra/resourceclaims 'all(.items[]; .metadata.name | startswith("lasting") | not)'
    ports_are 'length == 0'
}

"$@"
