# `make manifests` writes this file from deploy/helm/tcps. Change that, or patch this with kustomize.
# A role cannot name a node. This keeps each node's token to that node's own slice.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: tcps-plugin
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [resource.k8s.io]
        apiVersions: [v1]
        resources: [resourceslices]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: plugin
      expression: request.userInfo.username.matches("^system:serviceaccount:[^:]+:tcps-plugin$")
  variables:
    - name: node
      expression: request.userInfo.?extra["authentication.kubernetes.io/node-name"][0].orValue("")
  validations:
    # A slice's driver, node and pool cannot change, so this covers the old object too.
    - expression: >-
        variables.node != "" && object.metadata.name == variables.node + "-tcps.internal"
        && object.spec.driver == "tcps.internal" && object.spec.pool.name == variables.node
        && object.spec.?nodeName.orValue("") == variables.node
      message: the plugin may write only the slice of the node that it runs on
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: tcps-plugin
spec:
  policyName: tcps-plugin
  validationActions: [Deny]
