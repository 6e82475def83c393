{{- if .Values.observers.enabled }}
{{- $own := .Values.observers }}{{ $id := list . "observer" }}
{{- $toml := include "sentinel-proxy.toml" (list . "observer" true) }}
{{- include "sentinel-proxy.configMap" (list . "observer" (dict "proxy.toml" $toml)) }}
---
{{ include "sentinel-proxy.budget" $id }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sentinel-proxy.metadata" (list . "-observer") | nindent 2 }}
spec:
  {{- if not $own.autoscaling.enabled }}
  replicas: {{ int $own.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "sentinel-proxy.componentSelector" $id | nindent 6 }}
  template:
    metadata:
      {{- include "sentinel-proxy.podMetadata" (list . "observer" $own $toml) | nindent 6 }}
        sentinel-proxy/serves: "true"
    spec:
      {{- include "sentinel-proxy.pod" (list . "observer" $own) | nindent 6 }}
      terminationGracePeriodSeconds: 60
      containers:
        - {{ include "sentinel-proxy.proxyContainer" (list . "observer" $own true) | indent 10 | trim }}
          args: [--config=/etc/sentinel-proxy/proxy.toml]
          volumeMounts:
            {{- include "sentinel-proxy.mounts" $id | nindent 12 }}
      volumes:
        {{- include "sentinel-proxy.volumes" $id | nindent 8 }}
{{- with $own.autoscaling }}
{{- if .enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "sentinel-proxy.metadata" (list $ "-observer") | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ include "sentinel-proxy.name" $ }}-observer}
  minReplicas: {{ int .minReplicas }}
  maxReplicas: {{ int .maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ int .targetCPUUtilization }}}
{{- end }}
{{- end }}
{{- end }}
