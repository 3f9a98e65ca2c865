# Needs the Secrets nestgrad-mainnode-tls (tls.crt, tls.key) and nestgrad-worker-tls (ca.crt).
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: patch.yaml
