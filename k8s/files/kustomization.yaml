# Holds the run's claim, because `kubectl cp` can read only from a running pod.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - pod.yaml
