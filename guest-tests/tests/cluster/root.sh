#!/usr/bin/env bash
# The emulated machine's root is the host's, and read-only. This makes a mount namespace whose root
# can be written, and leaves the number of a process in it in /run/root.pid.
set -euo pipefail

root=/run/root
mkdir -p /run/layer/{upper,work} $root
mount -t overlay layer -o lowerdir=/,upperdir=/run/layer/upper,workdir=/run/layer/work $root
# These cannot be on an overlay.
for directory in run tmp var/lib/{kubelet,k0s,containerd} var/log; do
    mkdir -p "$root/$directory"
    mount -t tmpfs -o mode=755 "$directory" "$root/$directory"
done
mkdir -p $root/run/lab /dev/{pts,shm}
mount --bind /run/lab $root/run/lab
mount --bind /dev $root/dev
mount -t devpts pts $root/dev/pts
mount -t proc proc $root/proc
mount -t sysfs sys $root/sys
mount -t cgroup2 none $root/sys/fs/cgroup
# Jobs run in a chroot, at /host. nsenter leaves that, so that the new root replaces the machine's very
# own. Otherwise `kubectl exec` would not find a container's root.
unshare --mount --propagation unchanged nsenter --mount=/proc/self/ns/mnt /bin/sh -ec "cd /host$root; mount --move . /
    exec chroot . /bin/sh -ec '/bin/mount --make-rshared /; cd /run/lab; exec sleep infinity'" &
until [ "$(cat /proc/$!/comm)" = sleep ]; do sleep 1; done
echo $! >/run/root.pid
