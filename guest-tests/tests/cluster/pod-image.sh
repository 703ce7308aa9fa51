#!/usr/bin/env bash
# Writes the images of the test's pods. guest.tar has the name that the example pod uses, and holds
# Debian's newest QEMU and libvirt, a guest for them, and tcps-load. pause.tar is for each pod's sandbox.
set -euo pipefail
umask 022

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
buildah=(buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs)

pack() {
    printf 'FROM scratch\nCOPY root/ /\nENV PATH=/bin\nCMD ["sleep", "1000000"]\n' >"$work/Containerfile"
    "${buildah[@]}" build --quiet --isolation chroot -t "$2" "$work"
    "${buildah[@]}" push --quiet --disable-compression "$2" "oci-archive:$1:$2"
}

mkdir -p "$root"/{bin,tmp}
cp "$TARGET/guest/busybox" "$root/bin/"
for applet in sleep tail sed unshare mkdir cat id; do
    ln -s busybox "$root/bin/$applet"
done
pack pause.tar localhost/pause:1

add() {
    install -s "$1" "$root/$2"
    ldd "$1" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$root"
}

add "$TARGET/release/tcps-load" load
# The guest's initramfs gets the same program, which it runs as a server.
(cat "$TARGET/guest/initrd" && cd "$root" && find load lib* | cpio -o -H newc --quiet) >"$root/initrd"
add /bin/sh bin/sh
add "$(command -v ip)" bin/ip
add "$(command -v jq)" bin/jq
mkdir "$root/etc"
echo qemu:x:107:107::/tmp:/bin/sh >"$root/etc/passwd"
echo qemu:x:107: >"$root/etc/group"
install "$(dirname "$0")/launcher.sh" "$root/bin/launcher"
# The guest is emulated twice over, which makes unpacking a kernel slow. QEMU can boot it unpacked.
start=$(LC_ALL=C grep --only-matching --byte-offset --text --max-count 1 $'\xfd7zXZ' "$TARGET/guest/vmlinuz" | cut -d: -f1 | sed -n 1p)
xz --decompress --single-stream < <(tail -c "+$((start + 1))" "$TARGET/guest/vmlinuz") >"$root/vmlinux"
install -m 666 <(head -c 1M /dev/zero) "$root/disk.qcow2"

debian=$TARGET/libvirt/root/usr
libraries=$debian/lib/x86_64-linux-gnu
mkdir "$root/qemu"
for file in "$debian"/bin/{qemu-system-x86_64,virt-qemu-run} "$libraries/libvirt/connection-driver/libvirt_driver_qemu.so"; do
    "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" --list "$file" |
        awk '$2 == "=>" && $1 !~ /^\// { print $3 }' | xargs cp -L -t "$root/qemu" "$file"
done
cp -L "$libraries/ld-linux-x86-64.so.2" "$debian"/share/seabios/{bios-256k,vgabios-stdvga}.bin "$debian"/share/qemu/{kvmvapic,pvh}.bin "$root/qemu/"
mkdir -p "$root/usr/share/libvirt"
cp -r "$debian/share/libvirt/cpu_map" "$root/usr/share/libvirt/"
cat >"$root/bin/emulator" <<'END'
#!/bin/sh
exec /qemu/ld-linux-x86-64.so.2 --library-path /qemu /qemu/qemu-system-x86_64 -L /qemu -global virtio-net-pci.romfile= "$@"
END
echo console=ttyS0 quiet no_timer_check cryptomgr.notests nosoftlockup mitigations=off >"$root/arguments"
cat >"$root/bin/qemu-system-x86_64" <<'END'
#!/bin/sh
exec emulator -kernel /vmlinux -initrd /initrd -append "$(cat /arguments) alone=198.18.0.30" "$@"
END
# A namespace guest, for pods that need no whole machine: namespace-guest SOCKET ADDRESS
cat >"$root/bin/namespace-guest" <<'END'
#!/bin/sh
exec unshare -n sh -c '/load guest $0 & until ip link set eth0 up; do sleep 1; done
    ip addr add $1/24 dev eth0; exec /load serve $1:7' "$@"
END
chmod 1777 "$root/tmp"
chmod 755 "$root"/bin/{emulator,qemu-system-x86_64,namespace-guest}
pack guest.tar "$(awk '$1 == "image:" { print $2 }' "$(dirname "$0")/../../../deploy/kubernetes/example-pod.yaml")"
