{{/* Takes (list $ component values), and gives what all pod specs share. */}}
{{- define "sentinel-proxy.pod" -}}
{{- $ := index . 0 }}{{ $selector := include "sentinel-proxy.componentSelector" . }}{{ $own := index . 2 -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  {{- toYaml (merge (deepCopy ($own.podSecurityContext | default dict)) (dict "runAsNonRoot" true "fsGroupChangePolicy" "OnRootMismatch" "seccompProfile" (dict "type" "RuntimeDefault"))) | nindent 2 }}
# The members' names are complete, and need no search.
dnsConfig:
  options: [{name: ndots, value: "3"}]
{{- with $.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $key := list "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $own $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- if ne (index . 1) "test" }}
topologySpreadConstraints:
  {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- $selector | nindent 8 }}
  {{- end }}
{{- if ne (index . 1) "observer" }}
affinity:
  podAntiAffinity:
    {{- if eq $.Values.spread "required" }}
    requiredDuringSchedulingIgnoredDuringExecution:
      - topologyKey: kubernetes.io/hostname
        labelSelector:
          matchLabels:
            {{- $selector | nindent 12 }}
    {{- else }}
    # A cluster without zones ignores the constraints above.
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels:
              {{- $selector | nindent 14 }}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ component values configuration). A change of the configuration restarts the pods. */}}
{{- define "sentinel-proxy.podMetadata" -}}
{{- $own := index . 2 -}}
annotations:
  checksum/config: {{ sha256sum (index . 3) | quote }}
  {{- with $own.podAnnotations }}{{ toYaml . | nindent 2 }}{{ end }}
labels:
  {{- include "sentinel-proxy.componentSelector" . | nindent 2 }}
  {{- with $own.podLabels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{- define "sentinel-proxy.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* Takes (list $ component), and gives the Secrets that such a pod needs, by the name of their directory. */}}
{{- define "sentinel-proxy.secrets" -}}
{{- $ := index . 0 -}}
internal: {{ $.Values.auth.internalSecret | default (printf "%s-internal" (include "sentinel-proxy.name" $)) | quote }}
{{- if and $.Values.auth.enabled (or (eq (index . 1) "node") (not $.Values.redis.enabled)) }}
auth: {{ include "sentinel-proxy.authSecret" $ | quote }}
{{- end }}
{{- with $.Values.tls.existingSecret }}
tls: {{ quote . }}
{{- end }}
{{- with $.Values.external.sentinelSecret }}
sentinels: {{ quote . }}
{{- end }}
{{- end }}

{{/* Secrets are files and not variables, so that a change needs no restart. */}}
{{- define "sentinel-proxy.mounts" -}}
- {name: config, mountPath: /etc/sentinel-proxy, readOnly: true}
{{- range $name, $_ := include "sentinel-proxy.secrets" . | fromYaml }}
- {name: {{ $name }}, mountPath: /etc/secrets/{{ $name }}, readOnly: true}
{{- end }}
{{- end }}

{{- define "sentinel-proxy.volumes" -}}
- name: config
  configMap: {name: {{ include "sentinel-proxy.name" (index . 0) }}-{{ index . 1 | replace "test" "client" }}}
{{- range $name, $secret := include "sentinel-proxy.secrets" . | fromYaml }}
- name: {{ $name }}
  secret: {secretName: {{ quote $secret }}}
{{- end }}
{{- end }}

{{/* Takes (list $ component values serves). */}}
{{- define "sentinel-proxy.proxyContainer" -}}
{{- $ := index . 0 -}}
name: sentinel-proxy
image: {{ $.Values.image | quote }}
imagePullPolicy: {{ $.Values.imagePullPolicy }}
ports:
  - {name: admin, containerPort: 9640}
  {{- if eq (index . 1) "voter" }}
  - {name: sentinel, containerPort: 26400}
  {{- end }}
  {{- if index . 3 }}
  - {name: redis, containerPort: 6400}
  {{- if $.Values.discovery.enabled }}
  - {name: discovery, containerPort: 26379}
  {{- end }}
  {{- end }}
readinessProbe:
  httpGet: {path: /readyz, port: admin}
  periodSeconds: 2
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: admin}
  timeoutSeconds: 5
resources: {{ toJson (index . 2).resources }}
{{ include "sentinel-proxy.restricted" $ }}
{{- end }}

{{/* Takes (list name persistence). */}}
{{- define "sentinel-proxy.claim" -}}
{{- $persistence := index . 1 -}}
volumeClaimTemplates:
  - metadata: {name: {{ index . 0 }}}
    spec:
      accessModes: [ReadWriteOnce]
      {{- with $persistence.storageClass }}
      storageClassName: {{ quote . }}
      {{- end }}
      resources:
        requests: {storage: {{ $persistence.size }}}
{{- end }}

{{/*
Takes (list $ component count ports). Each member has a Service of its own. Its IP address then outlasts the
pod's, so a cached name never leads to another member, or to another release.
*/}}
{{- define "sentinel-proxy.memberServices" -}}
{{- $ := index . 0 }}{{ $component := index . 1 }}{{ $ports := index . 3 }}
{{- range $i := until (int (index . 2)) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "sentinel-proxy.metadata" (list $ (printf "-%s-%d" $component $i)) | nindent 2 }}
spec:
  publishNotReadyAddresses: true
  selector:
    {{- include "sentinel-proxy.selector" $ | nindent 4 }}
    statefulset.kubernetes.io/pod-name: {{ include "sentinel-proxy.name" $ }}-{{ $component }}-{{ $i }}
  ports:
    {{- range $name, $port := $ports }}
    - {name: {{ $name }}, port: {{ $port }}}
    {{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ component). */}}
{{- define "sentinel-proxy.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "sentinel-proxy.metadata" (list (index . 0) (printf "-%s" (index . 1))) | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "sentinel-proxy.componentSelector" . | nindent 6 }}
{{- end }}
