{{- $job := printf "%s/%s" .Release.Namespace (include "sentinel-proxy.name" .) }}
{{- with .Values.metrics.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "sentinel-proxy.metadata" (list $ "") | nindent 2 }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels:
      {{- include "sentinel-proxy.componentSelector" (list $ "pods") | nindent 6 }}
  endpoints:
    - port: admin
      interval: {{ .interval }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: {{ quote $job }}}
{{- end }}
{{- end }}
{{- with .Values.metrics.alerts }}
{{- if .enabled }}
{{- /* Each release's rules see only its own series, because releases share the names of their masters. */}}
{{- $rules := $.Files.Get "files/alerts.yml" | replace "{job=\"sentinel-proxy\"}" (printf "{job=%q}" $job) }}
{{- $rules = regexReplaceAll "(sentinel_proxy_\\w+)" $rules (printf "${1}{job=%q}" $job) | replace "\"}{" "\"," }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "sentinel-proxy.metadata" (list $ "") | nindent 2 }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- fromYaml $rules | toYaml | nindent 2 }}
{{- end }}
{{- end }}
