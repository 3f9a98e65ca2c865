# A claim for your data, and a pod through which `kubectl cp` can fill it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - claim.yaml
  - pod.yaml
