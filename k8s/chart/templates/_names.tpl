{{/* A Job cannot be changed, so each upgrade makes a new one. */}}
{{- define "nestgrad.job" -}}
{{ .Release.Name }}{{ if gt .Release.Revision 1 }}-r{{ .Release.Revision }}{{ end }}
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "nestgrad.labels" -}}
app.kubernetes.io/name: nestgrad
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* These three give "true" or nothing. */}}
{{- define "nestgrad.readsBucket" -}}
{{ if contains "://" .Values.data }}true{{ end }}
{{- end }}

{{- define "nestgrad.usesBucket" -}}
{{ $places := list .Values.data .Values.out (get .Values.options "validation") | toString -}}
{{ if or (contains "://" $places) .Values.bucket.secret .Values.bucket.serviceAccount }}true{{ end }}
{{- end }}

{{/* A claim that only one node can mount would keep the workers on other nodes from starting. */}}
{{- define "nestgrad.workersMountData" -}}
{{- if and .Values.dataClaim (ne .Values.readBy "mainnode") -}}
{{- $claim := lookup "v1" "PersistentVolumeClaim" .Release.Namespace .Values.dataClaim -}}
{{- $modes := dig "spec" "accessModes" list $claim | toString -}}
{{- if or (eq .Values.readBy "workers") (contains "Many" $modes) }}true{{ end -}}
{{- end -}}
{{- end }}
