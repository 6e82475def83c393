{{- define "sentinel-proxy.name" -}}
{{ .Values.fullnameOverride | default .Release.Name }}
{{- end }}

{{- define "sentinel-proxy.domain" -}}
{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{/* Takes (list $ component count port), and gives the members' addresses with commas. */}}
{{- define "sentinel-proxy.addresses" -}}
{{- $ := index . 0 }}{{ $component := index . 1 }}{{ $port := index . 3 }}
{{- range $i := until (int (index . 2)) -}}
{{ if $i }},{{ end }}{{ include "sentinel-proxy.name" $ }}-{{ $component }}-{{ $i }}.{{ include "sentinel-proxy.domain" $ }}:{{ $port }}
{{- end }}
{{- end }}

{{- define "sentinel-proxy.selector" -}}
app.kubernetes.io/name: sentinel-proxy
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "sentinel-proxy.labels" -}}
{{ include "sentinel-proxy.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes (list $ component). */}}
{{- define "sentinel-proxy.componentSelector" -}}
{{ include "sentinel-proxy.selector" (index . 0) }}
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{/* Takes (list $ suffix). */}}
{{- define "sentinel-proxy.metadata" -}}
{{- $ := index . 0 -}}
name: {{ include "sentinel-proxy.name" $ }}{{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "sentinel-proxy.labels" $ | nindent 2 }}
{{- end }}

{{- define "sentinel-proxy.authSecret" -}}
{{ .Values.auth.existingSecret | default (include "sentinel-proxy.name" .) }}
{{- end }}

{{- define "sentinel-proxy.authKey" -}}
{{ if .Values.auth.existingSecret }}{{ .Values.auth.existingSecretKey }}{{ else }}password{{ end }}
{{- end }}

{{- define "sentinel-proxy.redisImage" -}}
{{ .Values.redis.image | default (get (dict "redis" "docker.io/library/redis:8" "valkey" "docker.io/valkey/valkey:9") .Values.redis.flavor) }}
{{- end }}
