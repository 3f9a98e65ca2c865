{{- $name := print .Release.Name "-supervisor" }}
{{- $mainNodes := include "nestgrad.mainNodes" . | splitList " " }}
{{- $makesToken := not (or .Values.tokenSecret (include "nestgrad.seesCluster" .)) }}
{{- $labels := include "nestgrad.labels" (list . "supervisor") -}}
# Stands for the run: it repeats the main node's log, ends the other pods, and completes or fails.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "nestgrad.job" . }}
  labels:
    {{- $labels | nindent 4 }}
spec:
  # Only its own evictions count here. When the run fails, the supervisor lowers this.
  backoffLimit: 10000
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
    spec:
      {{- include "nestgrad.pod" (list . .Values.mainNode) | nindent 6 }}
      restartPolicy: Never
      serviceAccountName: {{ $name }}
      containers:
        - {{ include "nestgrad.container" . | indent 10 | trim }}
          command: [python, /opt/nestgrad/docker/pod_supervisor.py]
          args:
            - {{ quote .Release.Name }}
            - {{ include "nestgrad.job" . | quote }}
            - --restarts={{ int .Values.mainNode.restarts }}
            - --main-nodes={{ join "," $mainNodes }}
            {{- if $makesToken }}
            - --make-token
            {{- end }}
          envFrom:
            {{- include "nestgrad.settingsFrom" . | nindent 12 }}
          {{- with .Values.spares }}
          env: [{name: NESTGRAD_SPARES, value: {{ quote . }}}]
          {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            requests: {cpu: 10m, memory: 64Mi}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  labels:
    {{- $labels | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  labels:
    {{- $labels | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [""], resources: [events], verbs: [create]}
  - apiGroups: [apps]
    resources: [deployments/scale]
    resourceNames: [{{ range $mainNodes }}{{ $.Release.Name }}-{{ . }}, {{ end }}{{ .Release.Name }}-worker]
    verbs: [get, patch]
  - {apiGroups: [batch], resources: [jobs], resourceNames: [{{ include "nestgrad.job" . | quote }}], verbs: [get, patch]}
  {{- if $makesToken }}
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ .Release.Name }}-token], verbs: [get, patch]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  labels:
    {{- $labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}}
