# One release is one training run. docs/kubernetes.md explains these values with examples.

image: nestgrad:0.2.0
imagePullSecrets: []

# A bucket URL, a path on dataClaim, or a bundled sample. With neither this nor dataClaim,
# it is sample:breast-cancer.
data: ""
label: ""
dataClaim: ""
# Who reads the data: auto, workers or mainnode.
readBy: auto

# A bucket URL, or the name of a folder on the run's own claim.
out: run

workers: 8
spares: 0
# With 2, a standby on another node takes over. Then out is a bucket, or the claim must be ReadWriteMany.
mainnodes: 1
# What may fail at once: node or zone. Workers are spread over these, and so are the copies of the data.
failureDomain: node

# Any other option of the main node or the workers, by the name of its flag: {scheme: pool, max-iter: 200}
options: {}
# A ConfigMap of NESTGRAD_ variables, which win over all of the above.
optionsConfigMap: ""

bucket:
  # A Secret with the store's variables, such as AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL.
  secret: ""
  # Or a service account that your cloud grants access to.
  serviceAccount: ""

# A Secret whose key `token` is the join token. Without one, the chart makes it.
tokenSecret: ""

tls:
  # Secrets with tls.crt and tls.key for the main node, and with ca.crt for the workers.
  mainNodeSecret: ""
  workerSecret: ""
  # Both Secrets then need all three keys.
  mutual: false

# The run's own claim: checkpoints, the results and, if the main node reads the data, an encoded copy.
# With a bucket as out there is none.
storage:
  size: 10Gi
  className: ""

# No CPU limits: throttling would make stragglers.
mainNode:
  resources:
    requests: {cpu: 200m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  # How often it may crash in one pod before the run fails. Evictions do not count.
  restarts: 10
worker:
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  nodeSelector: {}
  tolerations: []

# How long a pod stays on a node that Kubernetes has found dead. The cluster's default is 300.
deadNodeSeconds: 15

networkPolicy: true
