# Written by k8s/render.py from k8s/chart. Change the chart, not this file.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: nestgrad-mainnode}
spec:
  egress:
  - {}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: nestgrad-worker}
spec:
  egress:
  - {}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: nestgrad-settings}
data: {NESTGRAD_DATA: 's3://set-NESTGRAD_DATA-to-your-bucket', NESTGRAD_DATA_ROOT: 's3://set-NESTGRAD_DATA-to-your-bucket'}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: nestgrad-mainnode}
spec:
  template:
    spec:
      containers:
      - name: nestgrad
        envFrom:
        - configMapRef: {name: nestgrad-settings}
        - configMapRef: {name: nestgrad-options}
        - secretRef: {name: nestgrad-bucket}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: nestgrad-worker}
spec:
  template:
    spec:
      containers:
      - name: nestgrad
        envFrom:
        - configMapRef: {name: nestgrad-settings}
        - configMapRef: {name: nestgrad-options}
        - secretRef: {name: nestgrad-bucket}
