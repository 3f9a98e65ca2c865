{{- if .Values.networkPolicy }}
{{- range $component := include "nestgrad.mainNodes" . | splitList " " }}
{{- with $ }}
# Workers reach the main node's gRPC port, and labelled namespaces its metrics.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ .Release.Name }}-{{ $component }}
  labels:
    {{- include "nestgrad.labels" (list . $component) | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "nestgrad.labels" (list . $component) | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              {{- include "nestgrad.labels" (list . "worker") | nindent 14 }}
      ports: [{port: 50051}]
    - from:
        - namespaceSelector:
            matchLabels: {nestgrad/metrics: allowed}
      ports: [{port: 8080}]
  {{- if include "nestgrad.usesBucket" . }}
  egress: [{}] # a policy cannot name a store by its host
  {{- end }}
---
{{- end }}
{{- end }}
# Nobody calls a worker.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ .Release.Name }}-worker
  labels:
    {{- include "nestgrad.labels" (list . "worker") | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "nestgrad.labels" (list . "worker") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- if include "nestgrad.workersOpenBucket" . }}
  egress: [{}]
  {{- else }}
  egress:
    - to:
        {{- range include "nestgrad.mainNodes" . | splitList " " }}
        - podSelector:
            matchLabels:
              {{- include "nestgrad.labels" (list $ .) | nindent 14 }}
        {{- end }}
      ports: [{port: 50051}]
    # To any address, since clusters differ in where their resolver runs.
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
  {{- end }}
{{- end }}
