{{/* What the schema cannot say, or not in words that help. */}}
{{- define "nestgrad.checks" -}}
{{- $name := .Release.Name }}
{{- if not (regexMatch "^[a-z][-a-z0-9]*$" $name) }}
{{- fail "the release's name becomes a host name: begin it with a letter, and use no dots" }}
{{- end }}
{{- $data := .Values.data }}
{{- $isPath := not (or (not $data) (contains "://" $data) (hasPrefix "sample:" $data)) }}
{{- if and $isPath (not .Values.dataClaim) }}
{{- fail (printf "data=%s is a path, so dataClaim must name the claim that holds it" $data) }}
{{- end }}
{{- if and .Values.dataClaim (not $data) }}
{{- fail "with dataClaim, data must name a file or folder on that claim" }}
{{- end }}
{{- if and (not $data) (or .Values.label (and .Values.bucket.secret (not (contains "://" (toString .Values.out))))) }}
{{- fail "data is not set: name your data, or data=sample:breast-cancer" }}
{{- end }}
{{- if regexMatch "://([^/ ]*:[^ ]*@|[^ ]*[?][^ ]*=)" (list $data .Values.out | toString) }}
{{- fail "a URL with a password or options would be stored in the clear: put the credentials in bucket.secret" }}
{{- end }}
{{- $modes := lookup "v1" "PersistentVolumeClaim" .Release.Namespace (print $name "-runs") | dig "spec" "accessModes" list }}
{{- if and (gt (int .Values.mainnodes) 1) (include "nestgrad.hasClaim" .) $modes (not (has "ReadWriteMany" $modes)) }}
{{- fail (printf "two main nodes cannot share the claim %s-runs: set a bucket as out, or install a new release" $name) }}
{{- end }}
{{- $tls := .Values.tls }}
{{- if and (or $tls.mainNodeSecret $tls.workerSecret $tls.mutual) (not (and $tls.mainNodeSecret $tls.workerSecret)) }}
{{- fail "TLS needs both tls.mainNodeSecret and tls.workerSecret" }}
{{- end }}
{{- $instead := dict "data" "data" "label" "label" "out" "out" "workers" "workers" "spares" "spares" "read-by" "readBy" "token" "tokenSecret" "token-file" "tokenSecret" "tls-cert" "tls" "tls-key" "tls" "tls-ca" "tls" "overwrite" "another out" "standby" "mainnodes" }}
{{- $known := (.Files.Get "options.yaml" | fromYaml).names }}
{{- range $option, $_ := .Values.options }}
{{- if hasKey $instead $option }}
{{- fail (printf "options.%s cannot be set: use %s" $option (get $instead $option)) }}
{{- else if has $option (list "resume" "listen" "http" "connect" "insecure" "work-dir") }}
{{- fail (printf "options.%s cannot be set: the chart decides it" $option) }}
{{- else if not (has (lower $option) $known) }}
{{- $similar := list }}
{{- range $known }}{{ if eq (trunc 3 .) (lower $option | trunc 3) }}{{ $similar = append $similar . }}{{ end }}{{ end }}
{{- fail (printf "options.%s is not an option of the main node or the workers; use one of %s" $option ($similar | default $known | join ", ")) }}
{{- end }}
{{- end }}
{{- end }}
