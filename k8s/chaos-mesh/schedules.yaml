# A selector without `namespaces` stays within the namespace of its Schedule.
apiVersion: chaos-mesh.org/v1alpha1
kind: Schedule
metadata:
  name: nestgrad-kill-worker
spec:
  schedule: "@every 45s"
  concurrencyPolicy: Allow
  historyLimit: 2
  type: PodChaos
  podChaos:
    action: pod-kill
    mode: one
    selector:
      podPhaseSelectors: [Running]
      labelSelectors:
        app.kubernetes.io/name: nestgrad
        app.kubernetes.io/instance: nestgrad
        app.kubernetes.io/component: worker
---
apiVersion: chaos-mesh.org/v1alpha1
kind: Schedule
metadata:
  name: nestgrad-kill-mainnode
spec:
  schedule: "@every 3m"
  concurrencyPolicy: Allow
  historyLimit: 2
  type: PodChaos
  podChaos:
    action: pod-kill
    mode: one
    selector:
      podPhaseSelectors: [Running]
      labelSelectors:
        app.kubernetes.io/name: nestgrad
        app.kubernetes.io/instance: nestgrad
        app.kubernetes.io/component: mainnode
---
apiVersion: chaos-mesh.org/v1alpha1
kind: Schedule
metadata:
  name: nestgrad-partition-workers
spec:
  schedule: "@every 1m"
  concurrencyPolicy: Forbid
  historyLimit: 2
  type: NetworkChaos
  networkChaos:
    action: partition
    duration: 20s
    mode: fixed
    value: "2"
    selector:
      podPhaseSelectors: [Running]
      labelSelectors:
        app.kubernetes.io/name: nestgrad
        app.kubernetes.io/instance: nestgrad
        app.kubernetes.io/component: worker
    # Both ways, because a worker addresses the Service: only the main node's side sees pod addresses.
    direction: both
    target:
      mode: all
      selector:
        podPhaseSelectors: [Running]
        labelSelectors:
          app.kubernetes.io/name: nestgrad
          app.kubernetes.io/instance: nestgrad
          app.kubernetes.io/component: mainnode
