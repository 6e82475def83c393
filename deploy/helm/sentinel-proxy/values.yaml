# docs/kubernetes.md explains the choices. values.schema.json refuses unknown keys.

# The sentinel-proxy image that you have built from the Dockerfile. Required.
image: ""
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# The name of the Service, and the start of all other names. The default is the release's.
fullnameOverride: ""
clusterDomain: cluster.local
# The master's name among Sentinels, and on the discovery port.
masterName: mymaster

auth:
  enabled: true
  # The applications' password. If this and existingSecret are empty, one is made.
  password: ""
  # Accepted as well, while applications move from one password to the next.
  secondPassword: ""
  # A Secret of yours. Its optional key `second-password` is secondPassword.
  existingSecret: ""
  existingSecretKey: password
  # A Secret of yours whose key `password` the pods use among themselves. If empty, one is made.
  internalSecret: ""

tls:
  # A Secret with tls.crt, tls.key and ca.crt, for the name <service>.<namespace>.svc. It turns TLS on everywhere.
  existingSecret: ""

# An application's connections reach different proxies, so own-writes would not see all of its own.
reads: all-writes
writeAcks: 0

# Further keys of docs/configuration.md, by their table.
settings:
  master: {}
  proxy:
    # The default, half of the machine's processors, is far more than the pod has asked for.
    threads: 1
    shutdown_delay: 5s
  admin: {}
  log: {}

service:
  type: ClusterIP
  port: 6379
  annotations: {}

# A Sentinel port on the Service, for applications that can only find their master that way.
discovery:
  enabled: false
  port: 26379

# `preferred` spreads each kind of pod over machines and zones where it can. `required` insists on separate machines.
spread: preferred

redis:
  enabled: true
  # redis or valkey
  flavor: redis
  # The default is the flavor's official image: redis:8 or valkey/valkey:9.
  image: ""
  # Beside the master. Change it with `helm upgrade`, because each pod has a Service of its own.
  replicas: 2
  # Lines of redis.conf. A list repeats the directive. Those that the chart sets are refused as a "false schema":
  # the role and priority, the ports, the logins, the certificate and the names of files.
  config: {}
  persistence:
    enabled: true
    size: 8Gi
    storageClass: ""
  # After all pods have stopped, how long one with data waits for those that may have newer data.
  patience: 5m
  # Up to 20 s for the switchover, and the rest for Redis to save.
  terminationGracePeriodSeconds: 60
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  podSecurityContext: {runAsUser: 999, runAsGroup: 999, fsGroup: 999}
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# There are three. They also serve the applications, unless there are observers.
voters:
  persistence:
    enabled: true
    size: 1Gi
    storageClass: ""
  # Set no CPU limit: a throttled voter stalls as a whole.
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 1Gi}
  podSecurityContext: {runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532}
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# Proxies without a vote, which can come and go.
observers:
  enabled: false
  replicas: 2
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    targetCPUUtilization: 60
  resources:
    requests: {cpu: 500m, memory: 128Mi}
    limits: {memory: 1Gi}
  podSecurityContext: {runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532}
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# A Redis that runs elsewhere. `auth` then gives its password.
external:
  # host:port of its master or a replica. With redis.enabled, the chart's servers join it as replicas.
  address: ""
  # In place of that, host:port of its Sentinels. The chart then runs only observers.
  sentinels: []
  # A Secret whose key `password` those Sentinels require.
  sentinelSecret: ""
  username: ""

# Both need the Prometheus operator. The labels are those by which your Prometheus selects them.
metrics:
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  alerts:
    enabled: false
    labels: {}
