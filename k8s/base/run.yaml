# Written by k8s/render.py from k8s/chart. Change the chart, not this file.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nestgrad-mainnode
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
  policyTypes: [Ingress, Egress]
  ingress:
  - from:
    - podSelector:
        matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
    ports:
    - {port: 50051}
  - from:
    - namespaceSelector:
        matchLabels: {nestgrad/metrics: allowed}
    ports:
    - {port: 8080}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nestgrad-worker
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
  policyTypes: [Ingress, Egress]
  egress:
  - to:
    - podSelector:
        matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
    ports:
    - {port: 50051}
  - ports:
    - {port: 53, protocol: UDP}
    - {port: 53, protocol: TCP}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nestgrad-supervisor
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: supervisor}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: nestgrad-settings
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: settings}
data: {NESTGRAD_CONNECT_TIMEOUT: '900', NESTGRAD_DATA: 'sample:breast-cancer', NESTGRAD_LOCK_TIMEOUT: '900', NESTGRAD_OUT: /runs/run,
  NESTGRAD_WAIT_TIMEOUT: '900', NESTGRAD_WORKERS: '8'}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: nestgrad-runs
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: runs}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nestgrad-supervisor
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: supervisor}
rules:
- apiGroups: ['']
  resources: [pods]
  verbs: [list]
- apiGroups: ['']
  resources: [pods/log]
  verbs: [get]
- apiGroups: ['']
  resources: [events]
  verbs: [create]
- apiGroups: [apps]
  resources: [deployments/scale]
  resourceNames: [nestgrad-mainnode, nestgrad-worker]
  verbs: [get, patch]
- apiGroups: [batch]
  resources: [jobs]
  resourceNames: [nestgrad]
  verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nestgrad-supervisor
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: supervisor}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nestgrad-supervisor}
subjects:
- {kind: ServiceAccount, name: nestgrad-supervisor}
---
apiVersion: v1
kind: Service
metadata:
  name: nestgrad-mainnode
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
spec:
  selector: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
  ports:
  - {name: grpc, port: 50051, targetPort: grpc}
  - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nestgrad-mainnode
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
spec:
  strategy: {type: Recreate}
  revisionHistoryLimit: 0
  selector:
    matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: mainnode}
    spec:
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      tolerations:
      - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      automountServiceAccountToken: false
      containers:
      - name: nestgrad
        image: nestgrad:0.2.0
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        command: [python, /opt/nestgrad/docker/pod_service.py]
        args: [mainnode, --resume, '--listen=0.0.0.0:50051']
        envFrom:
        - configMapRef: {name: nestgrad-settings}
        - configMapRef: {name: nestgrad-options}
        env:
        - {name: NESTGRAD_TOKEN_FILE, value: /token/token}
        - {name: NESTGRAD_HTTP, value: '0.0.0.0:8080'}
        - name: POD_NAME
          valueFrom:
            fieldRef: {fieldPath: metadata.name}
        ports:
        - {name: http, containerPort: 8080}
        - {name: grpc, containerPort: 50051}
        livenessProbe:
          httpGet: {path: /healthz, port: http}
          initialDelaySeconds: 120
          periodSeconds: 20
          timeoutSeconds: 10
          failureThreshold: 6
        resources:
          requests: {cpu: 200m, memory: 512Mi}
        volumeMounts:
        - {name: token, mountPath: /token, readOnly: true}
        - {name: tmp, mountPath: /tmp}
        - {name: runs, mountPath: /runs}
      volumes:
      - name: token
        secret:
          secretName: nestgrad-token
          defaultMode: 288
          items:
          - {key: token, path: token}
      - name: tmp
        emptyDir: {}
      - name: runs
        persistentVolumeClaim: {claimName: nestgrad-runs}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nestgrad-worker
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
spec:
  strategy: {type: Recreate}
  revisionHistoryLimit: 0
  selector:
    matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
    spec:
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      tolerations:
      - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      automountServiceAccountToken: false
      shareProcessNamespace: true
      topologySpreadConstraints:
      - topologyKey: kubernetes.io/hostname
        maxSkew: 1
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: worker}
      containers:
      - name: nestgrad
        image: nestgrad:0.2.0
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        command: [python, /opt/nestgrad/docker/pod_service.py]
        args: [worker, '--connect=nestgrad-mainnode:50051']
        envFrom:
        - configMapRef: {name: nestgrad-settings}
        - configMapRef: {name: nestgrad-options}
        env:
        - {name: NESTGRAD_TOKEN_FILE, value: /token/token}
        - {name: NESTGRAD_HTTP, value: '0.0.0.0:8080'}
        - name: POD_NAME
          valueFrom:
            fieldRef: {fieldPath: metadata.name}
        - name: NESTGRAD_NAME
          valueFrom:
            fieldRef: {fieldPath: metadata.name}
        - name: POD_NODE
          valueFrom:
            fieldRef: {fieldPath: spec.nodeName}
        ports:
        - {name: http, containerPort: 8080}
        livenessProbe:
          httpGet: {path: /healthz, port: http}
          initialDelaySeconds: 120
          periodSeconds: 20
          timeoutSeconds: 10
          failureThreshold: 6
        resources:
          requests: {cpu: 100m, memory: 256Mi}
        volumeMounts:
        - {name: token, mountPath: /token, readOnly: true}
        - {name: tmp, mountPath: /tmp}
      volumes:
      - name: token
        secret:
          secretName: nestgrad-token
          defaultMode: 288
          items:
          - {key: token, path: token}
      - name: tmp
        emptyDir: {}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: nestgrad
  labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: supervisor}
spec:
  backoffLimit: 10000
  template:
    metadata:
      labels: {app.kubernetes.io/name: nestgrad, app.kubernetes.io/instance: nestgrad, app.kubernetes.io/component: supervisor}
    spec:
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      tolerations:
      - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15}
      restartPolicy: Never
      serviceAccountName: nestgrad-supervisor
      containers:
      - name: nestgrad
        image: nestgrad:0.2.0
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        command: [python, /opt/nestgrad/docker/pod_supervisor.py]
        args: [nestgrad, nestgrad, --restarts=10, --main-nodes=mainnode]
        envFrom:
        - configMapRef: {name: nestgrad-settings}
        - configMapRef: {name: nestgrad-options}
        terminationMessagePolicy: FallbackToLogsOnError
        resources:
          requests: {cpu: 10m, memory: 64Mi}
