# Three voters with lasting names and state. They decide who is master and serve no clients.
#
#   kubectl create secret generic sentinel-proxy --from-literal=redis-password=... --from-literal=sentinel-password=...
#   kubectl apply -f voters.yaml -f observers.yaml
#
# First set the image to one that you have built, and the address to your Redis master's.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sentinel-proxy-voter
data:
  proxy.toml: |
    [sentinel]
    listen = ":26400"
    expected_voters = 3
    password_env = "SENTINEL_PASSWORD"
    announce_hostnames = true

    [admin]
    listen = ":9640"

    [log]
    format = "json"

    [[master]]
    name = "mymaster"
    address = "redis-0.redis:6379"
    listen = []
    password_env = "REDIS_PASSWORD"
---
apiVersion: v1
kind: Service
metadata:
  name: sentinel-proxy-voters
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: voter }
  ports:
    - { name: sentinel, port: 26400 }
    - { name: admin, port: 9640 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sentinel-proxy-voter
spec:
  serviceName: sentinel-proxy-voters
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: voter }
  template:
    metadata:
      labels: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: voter }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9640" }
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: voter }
      containers:
        - name: sentinel-proxy
          image: registry.example.com/sentinel-proxy:devel
          args:
            - --config=/etc/sentinel-proxy/proxy.toml
            - --set=sentinel.announce_host=$(POD_NAME).sentinel-proxy-voters
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: REDIS_PASSWORD
              valueFrom: { secretKeyRef: { name: sentinel-proxy, key: redis-password } }
            - name: SENTINEL_PASSWORD
              valueFrom: { secretKeyRef: { name: sentinel-proxy, key: sentinel-password } }
          ports:
            - { name: sentinel, containerPort: 26400 }
            - { name: admin, containerPort: 9640 }
          readinessProbe: { httpGet: { path: /readyz, port: admin }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthz, port: admin }, timeoutSeconds: 5 }
          # No CPU limit: a throttled voter would take its own pause for a silent master.
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/sentinel-proxy }
            - { name: state, mountPath: /var/lib/sentinel-proxy }
      volumes:
        - name: config
          configMap: { name: sentinel-proxy-voter }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 1Gi } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sentinel-proxy-voter
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: voter }
