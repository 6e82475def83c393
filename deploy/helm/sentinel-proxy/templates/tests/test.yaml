{{- $id := list . "test" }}{{ $name := include "sentinel-proxy.name" . }}
{{- include "sentinel-proxy.configMap" (list . "client" (dict "proxy.toml" (include "sentinel-proxy.toml" (list . "test" false)))) }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "sentinel-proxy.pod" (list . "test" .Values.voters) | nindent 2 }}
  initContainers:
    - name: write
      image: {{ include "sentinel-proxy.redisImage" . | quote }}
      imagePullPolicy: {{ .Values.imagePullPolicy }}
      command: [{{ .Values.redis.flavor }}-cli]
      args:
        - -e
        - -h
        - {{ $name }}.{{ .Release.Namespace }}.svc
        - -p
        - {{ int .Values.service.port | quote }}
        {{- with .Values.external.username }}
        - --user
        - {{ quote . }}
        {{- end }}
        {{- if .Values.tls.existingSecret }}
        - --tls
        - --cacert
        - /etc/secrets/tls/ca.crt
        {{- end }}
        - PSETEX
        - sentinel-proxy:helm-test
        - "1000"
        - written
      {{- if .Values.auth.enabled }}
      env:
        - name: REDISCLI_AUTH
          valueFrom:
            secretKeyRef: {name: {{ include "sentinel-proxy.authSecret" . | quote }}, key: {{ include "sentinel-proxy.authKey" . | quote }}}
      {{- end }}
      resources: {{ toJson .Values.voters.resources }}
      {{- include "sentinel-proxy.restricted" . | nindent 6 }}
      volumeMounts:
        {{- include "sentinel-proxy.mounts" $id | nindent 8 }}
  containers:
    - name: check
      image: {{ .Values.image | quote }}
      imagePullPolicy: {{ .Values.imagePullPolicy }}
      args: [check, --config=/etc/sentinel-proxy/proxy.toml]
      resources: {{ toJson .Values.voters.resources }}
      {{- include "sentinel-proxy.restricted" . | nindent 6 }}
      volumeMounts:
        {{- include "sentinel-proxy.mounts" $id | nindent 8 }}
  volumes:
    {{- include "sentinel-proxy.volumes" $id | nindent 4 }}
