# Written by k8s/render.py from k8s/chart. Change the chart, not this file.
apiVersion: v1
kind: Pod
metadata: {name: nestgrad-files}
spec:
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  tolerations:
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: 1
  containers:
  - name: nestgrad
    image: nestgrad:0.2.0
    securityContext:
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities:
        drop: [ALL]
    command: [sleep, infinity]
    resources:
      requests: {cpu: 10m, memory: 32Mi}
    volumeMounts:
    - {name: runs, mountPath: /runs, readOnly: true}
  volumes:
  - name: runs
    persistentVolumeClaim: {claimName: nestgrad-runs}
