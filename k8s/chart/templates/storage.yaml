{{- if include "nestgrad.hasClaim" . -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ .Release.Name }}-runs
  labels:
    {{- include "nestgrad.labels" (list . "runs") | nindent 4 }}
  {{- if not (contains "://" (toString .Values.out)) }}
  annotations:
    helm.sh/resource-policy: keep # it holds the only copy of the model
  {{- end }}
spec:
  {{- $wanted := gt (int .Values.mainnodes) 1 | ternary "ReadWriteMany" "ReadWriteOnce" | list }}
  accessModes: {{ lookup "v1" "PersistentVolumeClaim" .Release.Namespace (print .Release.Name "-runs") | dig "spec" "accessModes" $wanted | toJson }}
  {{- with .Values.storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ .Values.storage.size }}}
{{- end }}
