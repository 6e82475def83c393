# The proxies that applications use, at sentinel-proxy:6379. They follow the voters and never
# vote, so they can come and go without changing the majority.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sentinel-proxy-observer
data:
  proxy.toml: |
    [sentinel]
    role = "observer"
    state_file = ""
    peer_password_env = "SENTINEL_PASSWORD"

    [proxy]
    threads = 1    # scale by pods

    [admin]
    listen = ":9640"

    [log]
    format = "json"

    [[master]]
    name = "mymaster"
    sentinels = [
      "sentinel-proxy-voter-0.sentinel-proxy-voters:26400",
      "sentinel-proxy-voter-1.sentinel-proxy-voters:26400",
      "sentinel-proxy-voter-2.sentinel-proxy-voters:26400",
    ]
    listen = ":6400"
    password_env = "REDIS_PASSWORD"
    # One application's connections reach different proxies, so a read must see writes made through any.
    reads = "all-writes"
---
apiVersion: v1
kind: Service
metadata:
  name: sentinel-proxy
spec:
  selector: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: observer }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sentinel-proxy-observer
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: observer }
  template:
    metadata:
      labels: { app.kubernetes.io/name: sentinel-proxy, app.kubernetes.io/component: observer }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9640" }
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: sentinel-proxy
          image: registry.example.com/sentinel-proxy:devel
          args:
            - --config=/etc/sentinel-proxy/proxy.toml
          env:
            - name: REDIS_PASSWORD
              valueFrom: { secretKeyRef: { name: sentinel-proxy, key: redis-password } }
            - name: SENTINEL_PASSWORD
              valueFrom: { secretKeyRef: { name: sentinel-proxy, key: sentinel-password } }
          ports:
            - { name: redis, containerPort: 6400 }
            - { name: admin, containerPort: 9640 }
          readinessProbe: { httpGet: { path: /readyz, port: admin }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthz, port: admin }, timeoutSeconds: 5 }
          # Lets the Service drop the pod before it stops accepting. Needs Kubernetes 1.30.
          lifecycle: { preStop: { sleep: { seconds: 5 } } }
          resources:
            requests: { cpu: "1", memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/sentinel-proxy }
      volumes:
        - name: config
          configMap: { name: sentinel-proxy-observer }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sentinel-proxy-observer
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: sentinel-proxy-observer }
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: 60 } }
