{{- $mainNodes := include "nestgrad.mainNodes" . | splitList " " }}
{{- $addresses := list }}
{{- range $mainNodes }}{{ $addresses = append $addresses (printf "%s-%s:50051" $.Release.Name .) }}{{ end }}
{{- range $component := append $mainNodes "worker" }}
{{- $isMain := ne $component "worker" }}
{{- $own := ternary $.Values.mainNode $.Values.worker $isMain }}
{{- $labels := include "nestgrad.labels" (list $ $component) }}
{{- $tlsSecret := ternary $.Values.tls.mainNodeSecret $.Values.tls.workerSecret $isMain }}
{{- $mountsData := and $.Values.dataClaim (or $isMain (include "nestgrad.workersMountData" $)) }}
{{- $opensBucket := or $isMain (include "nestgrad.workersOpenBucket" $) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $.Release.Name }}-{{ $component }}
  labels:
    {{- $labels | nindent 4 }}
spec:
  # No replicas: the run's Job sets them, at its start and at its end.
  strategy: {type: Recreate}
  revisionHistoryLimit: 0
  selector:
    matchLabels:
      {{- $labels | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
      annotations:
        nestgrad/settings: {{ include (print $.Template.BasePath "/settings.yaml") $ | sha256sum | quote }}
    spec:
      {{- include "nestgrad.pod" (list $ $own) | nindent 6 }}
      automountServiceAccountToken: false
      {{- if and $opensBucket $.Values.bucket.serviceAccount }}
      serviceAccountName: {{ $.Values.bucket.serviceAccount | quote }}
      {{- end }}
      {{- if and $isMain (rest $mainNodes) }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  {{- include "nestgrad.labels" (list $ (without $mainNodes $component | first)) | nindent 18 }}
      {{- end }}
      {{- if not $isMain }}
      shareProcessNamespace: true # as process 1, a worker would miss a SIGTERM while Python starts
      # The scheduler shuns a node that lacks one of these labels, so zones count only on request.
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" (eq (toString $.Values.failureDomain) "zone" | ternary "topology.kubernetes.io/zone" "") | compact }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- $labels | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - {{ include "nestgrad.container" $ | indent 10 | trim }}
          command: [python, /opt/nestgrad/docker/pod_service.py]
          {{- if $isMain }}
          args: [mainnode, --resume, "--listen=0.0.0.0:50051"{{ if rest $mainNodes }}, --standby{{ end }}]
          {{- else }}
          args: [worker, "--connect={{ join "," $addresses }}"]
          {{- end }}
          {{- if $mountsData }}
          workingDir: /data
          {{- end }}
          envFrom:
            {{- include "nestgrad.settingsFrom" $ | nindent 12 }}
            {{- if and $opensBucket $.Values.bucket.secret }}
            - secretRef: {name: {{ $.Values.bucket.secret | quote }}}
            {{- end }}
          env:
            - {name: NESTGRAD_TOKEN_FILE, value: /token/token}
            - {name: NESTGRAD_HTTP, value: "0.0.0.0:8080"}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            {{- if not $isMain }}
            - {name: NESTGRAD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            {{- if eq (toString $.Values.failureDomain) "zone" }}
            - name: POD_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
            {{- end }}
            {{- end }}
            {{- if and $tlsSecret (or $isMain $.Values.tls.mutual) }}
            - {name: NESTGRAD_TLS_CERT, value: /tls/tls.crt}
            - {name: NESTGRAD_TLS_KEY, value: /tls/tls.key}
            {{- end }}
            {{- if and $tlsSecret (or (not $isMain) $.Values.tls.mutual) }}
            - {name: NESTGRAD_TLS_CA, value: /tls/ca.crt}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
            {{- if $isMain }}
            - {name: grpc, containerPort: 50051}
            {{- end }}
          # A startup or readiness probe would fail in every good run, with a warning, and nothing waits for one.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 120
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {{ toJson $own.resources }}
          volumeMounts:
            - {name: token, mountPath: /token, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if $isMain }}
            - {name: runs, mountPath: /runs}
            {{- end }}
            {{- if $mountsData }}
            - {name: data, mountPath: /data, readOnly: true}
            {{- end }}
            {{- if $tlsSecret }}
            - {name: tls, mountPath: /tls, readOnly: true}
            {{- end }}
      volumes:
        - name: token
          secret:
            secretName: {{ $.Values.tokenSecret | default (print $.Release.Name "-token") | quote }}
            defaultMode: 288 # 0440
            items: [{key: token, path: token}]
            {{- if not (or $.Values.tokenSecret (include "nestgrad.seesCluster" $)) }}
            optional: true
            {{- end }}
        - {name: tmp, emptyDir: {}}
        {{- if and $isMain (include "nestgrad.hasClaim" $) }}
        - {name: runs, persistentVolumeClaim: {claimName: {{ $.Release.Name }}-runs}}
        {{- else if $isMain }}
        - {name: runs, emptyDir: {}}
        {{- end }}
        {{- if $mountsData }}
        - {name: data, persistentVolumeClaim: {claimName: {{ $.Values.dataClaim | quote }}, readOnly: true}}
        {{- end }}
        {{- if $tlsSecret }}
        - {name: tls, secret: {secretName: {{ $tlsSecret | quote }}, defaultMode: 288}}
        {{- end }}
{{- end }}
{{- range $mainNodes }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $.Release.Name }}-{{ . }}
  labels:
    {{- include "nestgrad.labels" (list $ .) | nindent 4 }}
spec:
  selector:
    {{- include "nestgrad.labels" (list $ .) | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
    - {name: http, port: 8080, targetPort: http}
{{- end }}
