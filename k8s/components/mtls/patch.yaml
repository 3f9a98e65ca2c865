# Written by k8s/render.py from k8s/chart. Change the chart, not this file.
apiVersion: apps/v1
kind: Deployment
metadata: {name: nestgrad-mainnode}
spec:
  template:
    spec:
      containers:
      - name: nestgrad
        env:
        - {name: NESTGRAD_TLS_CA, value: /tls/ca.crt}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: nestgrad-worker}
spec:
  template:
    spec:
      containers:
      - name: nestgrad
        env:
        - {name: NESTGRAD_TLS_CERT, value: /tls/tls.crt}
        - {name: NESTGRAD_TLS_KEY, value: /tls/tls.key}
