{{/*
What every pod has. Together with nestgrad.container it meets the restricted Pod Security Standard.
Takes the root and the values that place the pod.
*/}}
{{- define "nestgrad.pod" -}}
{{- $values := (first .).Values }}
{{- $placement := last . -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- with $values.imagePullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with $placement.nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
tolerations:
  {{- range list "not-ready" "unreachable" }}
  - {key: node.kubernetes.io/{{ . }}, operator: Exists, effect: NoExecute, tolerationSeconds: {{ $values.deadNodeSeconds }}}
  {{- end }}
  {{- range $placement.tolerations }}
  - {{ toJson . }}
  {{- end }}
{{- end }}

{{- define "nestgrad.container" -}}
name: nestgrad
image: {{ .Values.image | quote }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "nestgrad.settingsFrom" -}}
- configMapRef: {name: {{ .Release.Name }}-settings}
{{- with .Values.optionsConfigMap }}
- configMapRef: {name: {{ quote . }}}
{{- end }}
{{- end }}
