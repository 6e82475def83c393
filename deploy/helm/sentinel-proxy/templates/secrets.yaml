{{- /* Takes (list $ name), and gives the password that this Secret has, or else a new one. */}}
{{- define "sentinel-proxy.lastingPassword" -}}
{{ dig "data" "password" (randAlphaNum 32 | b64enc) (lookup "v1" "Secret" (index . 0).Release.Namespace (index . 1)) }}
{{- end }}

{{- $name := include "sentinel-proxy.name" . }}
{{- if and .Values.auth.enabled (not .Values.auth.existingSecret) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "sentinel-proxy.metadata" (list . "") | nindent 2 }}
data:
  password: {{ .Values.auth.password | b64enc | default (include "sentinel-proxy.lastingPassword" (list . $name)) | quote }}
  second-password: {{ .Values.auth.secondPassword | b64enc | quote }}
{{- end }}
{{- if not .Values.auth.internalSecret }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "sentinel-proxy.metadata" (list . "-internal") | nindent 2 }}
# `helm template` makes a new password each time. Applied to running pods, it would lock them out of each other.
immutable: true
data:
  password: {{ include "sentinel-proxy.lastingPassword" (list . (printf "%s-internal" $name)) | quote }}
{{- end }}
