# `make manifests` writes this file from deploy/helm/tcps. Change that, or patch this with kustomize.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tcps-plugin
  namespace: tcps
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: tcps-plugin
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch]}
  - {apiGroups: [resource.k8s.io], resources: [resourceclaims], verbs: [get]}
  - {apiGroups: [resource.k8s.io], resources: [resourceslices], verbs: [get, list, watch, create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: tcps-plugin
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: tcps-plugin}
subjects:
  - {kind: ServiceAccount, name: tcps-plugin, namespace: tcps}
