{{- include "nestgrad.checks" . }}
{{- $options := dict "data" (.Values.data | default "sample:breast-cancer") "workers" .Values.workers }}
{{- /* A new pod may have to wait for a node to be made, and for its volume to leave a dead one. */}}
{{- $_ := merge $options (dict "wait-timeout" 900 "connect-timeout" 900 "lock-timeout" 900) }}
{{- $out := toString .Values.out }}
{{- $_ := merge $options (contains "://" $out | ternary (dict "out" $out "work-dir" "/runs") (dict "out" (print "/runs/" $out))) }}
{{- with .Values.label }}{{ $_ := set $options "label" . }}{{ end }}
{{- if ne .Values.readBy "auto" }}{{ $_ := set $options "read-by" .Values.readBy }}{{ end }}
{{- $roots := list }}
{{- if include "nestgrad.workersMountData" . }}{{ $roots = append $roots "/data" }}{{ end }}
{{- if include "nestgrad.workersOpenBucket" . }}{{ $roots = append $roots (include "nestgrad.bucketRoots" .) }}{{ end }}
{{- with $roots }}{{ $_ := set $options "data-root" . }}{{ end }}
{{- if and .Values.tls.workerSecret (gt (int .Values.mainnodes) 1) }}
{{- $_ := set $options "tls-server-name" (print .Release.Name "-mainnode") }}
{{- end }}
{{- range $name, $value := .Values.options }}{{ $_ := set $options $name $value }}{{ end }}
{{- $variables := dict }}
{{- range $name, $value := $options }}
{{- if kindIs "slice" $value }}
{{- $value = join (has $name (list "allow" "data-root") | ternary " " ",") $value }}
{{- else if not (kindIs "string" $value) }}
{{- $value = toJson $value | trimPrefix "null" }}
{{- end }}
{{- $_ := set $variables (include "nestgrad.variable" $name) $value }}
{{- end }}
{{- include "nestgrad.checkUpgrade" (list . $variables) -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-settings
  labels:
    {{- include "nestgrad.labels" (list . "settings") | nindent 4 }}
data:
  {{- range $name, $value := $variables }}
  {{ $name }}: {{ toJson $value }}
  {{- end }}
