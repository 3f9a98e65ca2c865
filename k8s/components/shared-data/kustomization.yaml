# On top of own-data: the workers read the claim too, so every node must be able to mount it.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: patch.yaml
