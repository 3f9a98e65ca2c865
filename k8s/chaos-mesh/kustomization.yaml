# A long run under Chaos Mesh, which must be installed in the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - schedules.yaml

# The sample would be done before the first fault. With these delays and L-BFGS it takes several minutes.
configMapGenerator:
  - name: nestgrad-options
    behavior: merge
    literals:
      - NESTGRAD_OPTIMIZER=lbfgs
      - NESTGRAD_DELAY_SHIFT=0.5
      - NESTGRAD_DELAY_RATE=1
