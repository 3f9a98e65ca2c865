{{- if include "nestgrad.hasClaim" . }}
{{- $labels := include "nestgrad.labels" (list . "files") -}}
# Scale it to 1 to copy files from the run's claim, which `kubectl` can do only through a running pod.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-files
  labels:
    {{- $labels | nindent 4 }}
spec:
  replicas: 0
  selector:
    matchLabels:
      {{- $labels | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
    spec:
      {{- include "nestgrad.pod" (list . .Values.mainNode) | nindent 6 }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 1
      containers:
        - {{ include "nestgrad.container" . | indent 10 | trim }}
          command: [sleep, infinity]
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          volumeMounts:
            - {name: runs, mountPath: /runs, readOnly: true}
      volumes:
        - {name: runs, persistentVolumeClaim: {claimName: {{ .Release.Name }}-runs}}
{{- end }}
