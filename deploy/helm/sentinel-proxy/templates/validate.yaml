{{- /* The mistakes that involve more than one value, or for which the schema has no good words. */}}
{{- $v := .Values }}{{ $name := include "sentinel-proxy.name" . }}
{{- $external := or $v.external.address $v.external.sentinels }}
{{- if not $v.image }}
{{- fail "image: set it to the sentinel-proxy image that you have built and pushed" }}
{{- end }}
{{- if not (regexMatch "^[a-z]([a-z0-9-]{0,43}[a-z0-9])?$" $name) }}
{{- fail (printf "fullnameOverride: set it, because %q is not a Service name of at most 45 characters" $name) }}
{{- end }}
{{- if and $v.auth.existingSecret (or $v.auth.password $v.auth.secondPassword) }}
{{- fail "auth.existingSecret: it replaces auth.password and auth.secondPassword, so give one or the other" }}
{{- end }}
{{- if and (not $v.auth.enabled) (or $v.auth.existingSecret $v.auth.password $v.auth.secondPassword $v.external.username) }}
{{- fail "auth.enabled: it is false, so the password or user that you gave would be ignored" }}
{{- end }}
{{- if and $v.auth.internalSecret (eq $v.auth.internalSecret (include "sentinel-proxy.authSecret" .)) }}
{{- fail "auth.internalSecret: it is the applications' Secret, so a change of their password would lock the pods out of each other" }}
{{- end }}
{{- range $name, $pattern := dict "user" "^(default|sentinel-proxy)( |$)" "rename-command" "(?i)^\"?(acl|client|config|exec|failover|info|multi|ping|publish|replicaof|slaveof|subscribe)\\b" }}
{{- range $line := get ($v.redis.config | default dict) $name | toStrings }}
{{- if regexMatch $pattern (trim $line) }}
{{- fail (printf "redis.config.%s: the pods depend on %s, so leave it as it is" $name (regexFind $pattern (trim $line) | trim)) }}
{{- end }}
{{- end }}
{{- end }}
{{- if not (or $v.redis.enabled $external) }}
{{- fail "redis.enabled: it is false, so give external.address or external.sentinels" }}
{{- end }}
{{- if and $external $v.auth.enabled (not (or $v.auth.password $v.auth.existingSecret)) }}
{{- fail "auth.password: give the external Redis's, or auth.existingSecret, or set auth.enabled=false" }}
{{- end }}
{{- if and $v.external.sentinels (or $v.external.address $v.redis.enabled (not $v.observers.enabled)) }}
{{- fail "external.sentinels: it needs redis.enabled=false, observers.enabled=true and no external.address" }}
{{- end }}
{{- if and $v.external.sentinelSecret (not $v.external.sentinels) }}
{{- fail "external.sentinelSecret: it needs external.sentinels" }}
{{- end }}
{{- if and $v.external.username $v.redis.enabled }}
{{- fail "external.username: it needs redis.enabled=false" }}
{{- end }}
{{- if and $v.redis.enabled (ge (int $v.writeAcks) (int $v.redis.replicas)) }}
{{- fail "writeAcks: keep it below redis.replicas, or every restart of a pod stops the writes" }}
{{- end }}
{{- with $v.observers.autoscaling }}
{{- if and .enabled (not $v.observers.enabled) }}
{{- fail "observers.autoscaling.enabled: it needs observers.enabled" }}
{{- end }}
{{- if gt (int .minReplicas) (int .maxReplicas) }}
{{- fail "observers.autoscaling.minReplicas: it is above maxReplicas" }}
{{- end }}
{{- end }}
{{- if and $v.discovery.enabled (eq (int $v.discovery.port) (int $v.service.port)) }}
{{- fail "discovery.port: it is the same as service.port" }}
{{- end }}
