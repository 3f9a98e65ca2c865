# Needs the claim nestgrad-data. NESTGRAD_DATA is then a path on it, by default train.csv.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: patch.yaml
