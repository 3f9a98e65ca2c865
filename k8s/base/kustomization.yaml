# One training run. It needs the Secret nestgrad-token, and an image; see docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - run.yaml

# Any option of either service can go here: --max-iter is NESTGRAD_MAX_ITER. These win over the defaults
# in the ConfigMap nestgrad-settings. Components change only that one, since kustomize applies them after
# your own generators, and they would undo your choices.
configMapGenerator:
  - name: nestgrad-options
    literals:
      - NESTGRAD_LOG_FORMAT=json
