{{- if not .Values.tokenSecret }}
{{- $name := print .Release.Name "-token" }}
{{- /* An upgrade must not lock out the workers that are running. */}}
{{- $token := lookup "v1" "Secret" .Release.Namespace $name | dig "data" "token" (randAlphaNum 48 | b64enc) -}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels:
    {{- include "nestgrad.labels" (list . "token") | nindent 4 }}
data:
  token: {{ $token }}
{{- end }}
