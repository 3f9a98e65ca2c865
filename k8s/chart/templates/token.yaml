{{- if not .Values.tokenSecret }}
{{- $name := print .Release.Name "-token" }}
{{- /* Under `helm template`, each render would draw another token. So there the supervisor fills this in. */}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels:
    {{- include "nestgrad.labels" (list . "token") | nindent 4 }}
{{- if include "nestgrad.seesCluster" . }}
data:
  {{- /* An upgrade must not lock out the workers that are running. */}}
  token: {{ lookup "v1" "Secret" .Release.Namespace $name | dig "data" "token" (randAlphaNum 48 | b64enc) }}
{{- end }}
{{- end }}
