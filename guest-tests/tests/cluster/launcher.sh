#!/bin/sh
# Does in a pod what KubeVirt and its vhost-user binding do for example-vm.yaml: reads the claim's
# metadata, and has libvirt boot a guest from it.
set -eu

[ "$(id -u)" = 107 ]
# KubeVirt wants exactly one file for a request, and the binding this name.
set -- /var/run/kubernetes.io/dra-device-attributes/resourceclaimtemplates/net/nic/*-metadata.json
[ $# = 1 ]
[ "${1##*/}" = ovsdpdk.k8snetworkplumbingwg.io-metadata.json ]
attributes=$(jq --slurp 'map(select(.apiVersion == "metadata.resource.k8s.io/v1beta1" and .kind == "DeviceMetadata"))[0]
    | .requests[0].devices[0].attributes' "$1")
socket=$(echo "$attributes" | jq --exit-status --raw-output '."vhost-user-path".string')
mtu=$(echo "$attributes" | jq --exit-status .mtu.int)

mkdir -p /tmp/libvirt/etc
printf '%s\n' 'stdio_handler = "file"' 'hugetlbfs_mount = "/dev/hugepages"' 'cgroup_controllers = []' 'namespaces = []' >/tmp/libvirt/etc/qemu.conf
cat >/tmp/vm.xml <<END
<domain type='qemu'>
  <name>vm</name>
  <memory unit='MiB'>192</memory>
  <memoryBacking><hugepages/><source type='memfd'/><access mode='shared'/></memoryBacking>
  <vcpu>2</vcpu>
  <cpu><numa><cell id='0' cpus='0-1' memory='192' unit='MiB'/></numa></cpu>
  <features><acpi/></features>
  <os>
    <type arch='x86_64' machine='q35'>hvm</type>
    <kernel>/vmlinux</kernel>
    <initrd>/initrd</initrd>
    <cmdline>$(cat /arguments) alone=198.18.0.34</cmdline>
  </os>
  <devices>
    <emulator>/bin/emulator</emulator>
    <controller type='usb' model='none'/>
    <memballoon model='none'/>
    <serial type='file'><source path='/tmp/console'/></serial>
    <interface type='vhostuser'>
      <source type='unix' path='$socket' mode='server'/>
      <model type='virtio'/>
      <driver queues='2' rx_queue_size='1024' tx_queue_size='1024'/>
      <mtu size='$mtu'/>
      <alias name='ua-wire'/>
    </interface>
  </devices>
</domain>
END
tail -F /tmp/console &
export LIBVIRT_DRIVER_DIR=/qemu
exec /qemu/ld-linux-x86-64.so.2 --library-path /qemu /qemu/virt-qemu-run --verbose --root /tmp/libvirt /tmp/vm.xml
