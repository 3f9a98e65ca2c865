# Written by k8s/render.py from k8s/chart. Change the chart, not this file.
apiVersion: v1
kind: ConfigMap
metadata: {name: nestgrad-settings}
data: {NESTGRAD_DATA_ROOT: /data, NESTGRAD_READ_BY: workers}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: nestgrad-worker}
spec:
  template:
    spec:
      containers:
      - name: nestgrad
        workingDir: /data
        volumeMounts:
        - {name: data, mountPath: /data, readOnly: true}
      volumes:
      - name: data
        persistentVolumeClaim: {claimName: nestgrad-data, readOnly: true}
