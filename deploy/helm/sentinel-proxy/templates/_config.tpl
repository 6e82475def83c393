{{/* Takes (list $ component serves), and gives the TOML of a voter, an observer, or a client of the voters. */}}
{{- define "sentinel-proxy.toml" -}}
{{- $ := index . 0 }}{{ $component := index . 1 }}{{ $serves := index . 2 }}{{ $v := $.Values }}
{{- $service := printf "%s.%s.svc" (include "sentinel-proxy.name" $) $.Release.Namespace }}
{{- $pair := "cert_file = \"/etc/secrets/tls/tls.crt\"\nkey_file = \"/etc/secrets/tls/tls.key\"" -}}
[sentinel]
announce_hostnames = {{ empty $v.external.sentinels }}
{{- if eq $component "voter" }}
listen = ":26400"
expected_voters = 3
state_file = "/var/lib/sentinel-proxy/sentinel-proxy.state"
password_file = "/etc/secrets/internal/password"
{{- if $v.tls.existingSecret }}

[sentinel.tls]
{{ $pair }}
{{- end }}
{{- else }}
role = "observer"
state_file = ""
{{- if not $v.external.sentinels }}
peer_password_file = "/etc/secrets/internal/password"
{{- else if $v.external.sentinelSecret }}
peer_password_file = "/etc/secrets/sentinels/password"
{{- end }}
{{- end }}
{{- if $serves }}

[proxy]
protected_mode = {{ $v.auth.enabled }}
{{- if $v.discovery.enabled }}
discovery_listen = ":26379"
{{- end }}
{{- include "sentinel-proxy.keys" $v.settings.proxy }}
{{- if $v.tls.existingSecret }}

[proxy.tls]
{{ $pair }}
{{- end }}
{{- end }}
{{- if $v.tls.existingSecret }}

[redis_tls]
ca_file = "/etc/secrets/tls/ca.crt"
{{ $pair }}
{{- if or $v.external.address $v.external.sentinels }}
any_name = true
{{- else }}
server_name = {{ quote $service }}
{{- end }}
{{- end }}

[admin]
listen = ":9640"
{{- if $serves }}{{ include "sentinel-proxy.keys" $v.settings.admin }}{{ end }}
{{- with $v.settings.log }}

[log]
{{- include "sentinel-proxy.keys" . }}
{{- end }}

[[master]]
name = {{ quote $v.masterName }}
{{- if eq $component "voter" }}
address = {{ $v.external.address | default (include "sentinel-proxy.addresses" (list $ "node" 1 6379)) | quote }}
{{- else }}
sentinels = {{ $v.external.sentinels | default (include "sentinel-proxy.addresses" (list $ "voter" 3 26400) | splitList ",") | toJson }}
{{- end }}
listen = [{{ if $serves }}":6400"{{ end }}]
{{- if $v.redis.enabled }}
username = "sentinel-proxy"
password_file = "/etc/secrets/internal/password"
{{- else if $v.auth.enabled }}
{{- with $v.external.username }}
username = {{ quote . }}
{{- end }}
password_file = "/etc/secrets/auth/{{ include "sentinel-proxy.authKey" $ }}"
{{- end }}
{{- if ne $component "node" }}
reads = {{ quote $v.reads }}
write_acks = {{ int $v.writeAcks }}
{{- $announce := dict }}
{{- if and $serves $v.discovery.enabled }}
{{- $announce = dict "announce" (printf "%s:%d" $service (int $v.service.port)) }}
{{- end }}
{{- include "sentinel-proxy.keys" (merge (deepCopy ($v.settings.master | default dict)) $announce) }}
{{- end }}
{{- end }}

{{/* JSON's strings, numbers and arrays are also TOML's. */}}
{{- define "sentinel-proxy.keys" -}}
{{- range $key, $value := . }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}

{{/* A later line wins, so redis.config overrides the first ones. */}}
{{- define "sentinel-proxy.redisConf" -}}
{{- $config := .Values.redis.config | default dict }}{{ $persists := .Values.redis.persistence.enabled }}
{{- $onlySnapshots := and $persists (has (get $config "appendonly" | toString | lower) (list "no" "false")) -}}
appendonly {{ ternary "yes" "no" $persists }}
{{- if not (or $onlySnapshots (hasKey $config "save")) }}
save ""
{{- end }}
protected-mode no
repl-diskless-sync yes
repl-diskless-sync-delay 1
{{- if .Values.tls.existingSecret }}
tls-auth-clients no
{{- end }}
{{- range $name, $value := $config }}
{{- if kindIs "slice" $value }}
{{- range $value }}
{{ $name }} {{ . }}
{{- end }}
{{- else if kindIs "bool" $value }}
{{ $name }} {{ ternary "yes" "no" $value }}
{{- else if and (kindIs "string" $value) $value }}
{{ $name }} {{ $value }}
{{- else }}
{{ $name }} {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ component files). */}}
{{- define "sentinel-proxy.configMap" -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sentinel-proxy.metadata" (list (index . 0) (printf "-%s" (index . 1))) | nindent 2 }}
data:
  {{- toYaml (index . 2) | nindent 2 }}
{{- end }}
