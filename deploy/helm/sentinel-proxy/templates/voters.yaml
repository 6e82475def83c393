{{- if not .Values.external.sentinels }}
{{- $own := .Values.voters }}{{ $serves := not .Values.observers.enabled }}{{ $id := list . "voter" }}
{{- $toml := include "sentinel-proxy.toml" (list . "voter" $serves) }}
{{- include "sentinel-proxy.configMap" (list . "voter" (dict "proxy.toml" $toml)) }}
{{- include "sentinel-proxy.memberServices" (list . "voter" 3 (dict "sentinel" 26400)) }}
---
{{ include "sentinel-proxy.budget" $id }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "sentinel-proxy.metadata" (list . "-voter") | nindent 2 }}
spec:
  serviceName: {{ include "sentinel-proxy.name" . }}-pods
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 3
  selector:
    matchLabels:
      {{- include "sentinel-proxy.componentSelector" $id | nindent 6 }}
  template:
    metadata:
      {{- include "sentinel-proxy.podMetadata" (list . "voter" $own $toml) | nindent 6 }}
        sentinel-proxy/serves: {{ quote $serves }}
    spec:
      {{- include "sentinel-proxy.pod" (list . "voter" $own) | nindent 6 }}
      terminationGracePeriodSeconds: 60
      containers:
        - {{ include "sentinel-proxy.proxyContainer" (list . "voter" $own $serves) | indent 10 | trim }}
          args:
            - --config=/etc/sentinel-proxy/proxy.toml
            - --set=sentinel.announce_host=$(POD_NAME).{{ include "sentinel-proxy.domain" . }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          volumeMounts:
            {{- include "sentinel-proxy.mounts" $id | nindent 12 }}
            - {name: state, mountPath: /var/lib/sentinel-proxy}
      volumes:
        {{- include "sentinel-proxy.volumes" $id | nindent 8 }}
  {{- if $own.persistence.enabled }}
  {{- include "sentinel-proxy.claim" (list "state" $own.persistence) | nindent 2 }}
  {{- else }}
        - {name: state, emptyDir: {}}
  {{- end }}
{{- end }}
