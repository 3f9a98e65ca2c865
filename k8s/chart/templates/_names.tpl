{{/* Gives "true" under `helm install` and `helm upgrade`, and nothing under `helm template`. */}}
{{- define "nestgrad.seesCluster" -}}
{{ if lookup "v1" "ConfigMap" .Release.Namespace "" }}true{{ end }}
{{- end }}

{{/* A Job cannot be changed, so each upgrade makes a new one. `helm template` counts no revisions. */}}
{{- define "nestgrad.job" -}}
{{- if gt .Release.Revision 1 -}}
{{ .Release.Name }}-r{{ .Release.Revision }}
{{- else if include "nestgrad.seesCluster" . -}}
{{ .Release.Name }}
{{- else -}}
{{ .Release.Name }}-{{ list .Chart.Version .Values | toJson | sha256sum | trunc 8 }}
{{- end -}}
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "nestgrad.labels" -}}
app.kubernetes.io/name: nestgrad
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* The components that are main nodes, with spaces between. Either may lead. */}}
{{- define "nestgrad.mainNodes" -}}
mainnode{{ if gt (int .Values.mainnodes) 1 }} standby{{ end }}
{{- end }}

{{/* Takes the name of an option. */}}
{{- define "nestgrad.variable" -}}
NESTGRAD_{{ . | upper | replace "-" "_" }}
{{- end }}

{{/* With spaces between. So a root ends before a folder with a space, as it does before a pattern. */}}
{{- define "nestgrad.bucketRoots" -}}
{{- $roots := list -}}
{{- range list .Values.data (get .Values.options "labels-file") (get .Values.options "validation") (get .Values.options "validation-labels-file") | toStrings -}}
{{- if contains "://" . }}{{ $roots = append $roots (regexReplaceAll "/[^/]*[*?\\[\\s].*" . "") }}{{ end -}}
{{- end -}}
{{ $roots | uniq | join " " }}
{{- end }}

{{/* The rest give "true" or nothing. */}}
{{- define "nestgrad.workersOpenBucket" -}}
{{- $read := or (and (contains "://" .Values.data) (ne .Values.readBy "mainnode")) (include "nestgrad.workersMountData" .) -}}
{{ if and $read (include "nestgrad.bucketRoots" .) }}true{{ end }}
{{- end }}

{{- define "nestgrad.usesBucket" -}}
{{ $places := print (include "nestgrad.bucketRoots" .) .Values.out -}}
{{ if or (contains "://" $places) .Values.bucket.secret .Values.bucket.serviceAccount }}true{{ end }}
{{- end }}

{{/* With a bucket it needs none. But a claim that exists may hold a run that has not reached the bucket. */}}
{{- define "nestgrad.hasClaim" -}}
{{- $exists := lookup "v1" "PersistentVolumeClaim" .Release.Namespace (print .Release.Name "-runs") -}}
{{ if or (not (contains "://" (toString .Values.out))) (and $exists (le (int .Values.mainnodes) 1)) }}true{{ end }}
{{- end }}

{{/* A claim that only one node can mount would keep the workers on other nodes from starting. */}}
{{- define "nestgrad.workersMountData" -}}
{{- if and .Values.dataClaim (ne .Values.readBy "mainnode") -}}
{{- $claim := lookup "v1" "PersistentVolumeClaim" .Release.Namespace .Values.dataClaim -}}
{{- $modes := dig "spec" "accessModes" list $claim | toString -}}
{{- if or (eq .Values.readBy "workers") (contains "Many" $modes) }}true{{ end -}}
{{- end -}}
{{- end }}
