# A KubeVirt VM with a weight of 3. The class `vm` must have `kubevirt: true`, and allow `weight`.
apiVersion: resource.k8s.io/v1
kind: ResourceClaimTemplate
metadata:
  name: vm
spec:
  spec:
    devices:
      requests:
        - name: nic
          exactly: {deviceClassName: vm}
      config:
        - opaque:
            driver: tcps.internal
            parameters: {weight: 3}
---
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata:
  name: vm
spec:
  runStrategy: Always
  template:
    spec:
      # The binding reads only claims that come from a template.
      resourceClaims:
        - {name: net, resourceClaimTemplateName: vm}
      networks:
        - name: wire
          resourceClaim: {claimName: net, requestName: nic}
      domain:
        cpu: {cores: 2}
        # libvirt preallocates huge pages. Without them, some of the guest's memory would count against tcps's limit.
        memory:
          guest: 1Gi
          hugepages: {pageSize: 2Mi}
        devices:
          # A queue pair for each vCPU. Leave it out for more than 16.
          networkInterfaceMultiqueue: true
          interfaces:
            - name: wire
              binding: {name: vhostuser}
          disks:
            - {name: root, disk: {bus: virtio}}
      volumes:
        - name: root
          containerDisk: {image: registry.example.com/guest-disk:1}
