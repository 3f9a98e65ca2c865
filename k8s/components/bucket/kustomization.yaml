# Needs the Secret nestgrad-bucket. Set both NESTGRAD_DATA and NESTGRAD_DATA_ROOT to the data's URL.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: patch.yaml
