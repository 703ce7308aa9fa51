# A QEMU guest on a port of tcps. The image must have QEMU 9.2 or later, and a disk at /disk.qcow2.
apiVersion: v1
kind: Pod
metadata:
  name: guest
spec:
  containers:
    - name: qemu
      image: registry.example.com/qemu-guest:1
      command: [sh, -c]
      args:
        - >-
          exec qemu-system-x86_64 -accel kvm -accel tcg -m 1G -nographic -drive file=/disk.qcow2,if=virtio
          -object memory-backend-memfd,id=m,size=1G,share=on -machine memory-backend=m
          -chardev socket,id=c,path=$TCPS_SOCKETS,reconnect-ms=100 -netdev vhost-user,id=n,chardev=c
          -device virtio-net-pci,netdev=n,mac=52:54:00:12:34:56
      resources:
        limits:
          tcps.internal/port: 1
          memory: 1536Mi
