{{- if .Values.redis.enabled }}
{{- $own := .Values.redis }}{{ $name := include "sentinel-proxy.name" . }}{{ $count := add1 $own.replicas }}{{ $id := list . "node" }}
{{- $files := dict "node.toml" (include "sentinel-proxy.toml" (list . "node" false)) "redis.conf" (include "sentinel-proxy.redisConf" .) }}
{{- $checked := toJson $files }}
{{- /* The list of nodes is read at each start, so that scaling restarts none. */}}
{{- $_ := set $files "nodes" (include "sentinel-proxy.addresses" (list . "node" $count 6379)) }}
{{- include "sentinel-proxy.configMap" (list . "node" $files) }}
{{- include "sentinel-proxy.memberServices" (list . "node" $count (dict "redis" 6379 "status" 9641)) }}
---
{{ include "sentinel-proxy.budget" $id }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "sentinel-proxy.metadata" (list . "-node") | nindent 2 }}
spec:
  serviceName: {{ $name }}-pods
  replicas: {{ $count }}
  # After an outage the pods wait for each other.
  podManagementPolicy: Parallel
  minReadySeconds: 3
  selector:
    matchLabels:
      {{- include "sentinel-proxy.componentSelector" $id | nindent 6 }}
  template:
    metadata:
      {{- include "sentinel-proxy.podMetadata" (list . "node" $own $checked) | nindent 6 }}
    spec:
      {{- include "sentinel-proxy.pod" (list . "node" $own) | nindent 6 }}
      terminationGracePeriodSeconds: {{ int $own.terminationGracePeriodSeconds }}
      initContainers:
        - name: install
          image: {{ .Values.image | quote }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          args: [node, install, /opt/sentinel-proxy]
          resources: {{ toJson $own.resources }}
          {{- include "sentinel-proxy.restricted" . | nindent 10 }}
          volumeMounts:
            - {name: program, mountPath: /opt/sentinel-proxy}
      containers:
        - name: redis
          image: {{ include "sentinel-proxy.redisImage" . | quote }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          command: [/opt/sentinel-proxy/sentinel-proxy, node, run]
          args:
            - --config=/etc/sentinel-proxy/node.toml
            - --redis-config=/etc/sentinel-proxy/redis.conf
            - --address=$(POD_NAME).{{ include "sentinel-proxy.domain" . }}:6379
            - --nodes=$(NODES)
            - --dir=/data
            - --patience={{ $own.patience }}
            {{- if .Values.auth.enabled }}
            - --client-password-file=/etc/secrets/auth/{{ include "sentinel-proxy.authKey" . }}
            - --client-password-file=/etc/secrets/auth/second-password
            {{- end }}
            - --
            # The image's own entry point loads the modules that come with it.
            - docker-entrypoint.sh
            - {{ $own.flavor }}-server
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NODES
              valueFrom: {configMapKeyRef: {name: {{ $name }}-node, key: nodes}}
          ports:
            - {name: server, containerPort: 6379}
            - {name: status, containerPort: 9641}
          readinessProbe:
            httpGet: {path: /readyz, port: status}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{ toJson $own.resources }}
          {{- include "sentinel-proxy.restricted" . | nindent 10 }}
          volumeMounts:
            {{- include "sentinel-proxy.mounts" $id | nindent 12 }}
            - {name: program, mountPath: /opt/sentinel-proxy, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        {{- include "sentinel-proxy.volumes" $id | nindent 8 }}
        - {name: program, emptyDir: {}}
        - {name: scratch, emptyDir: {medium: Memory}}
  {{- if $own.persistence.enabled }}
  {{- include "sentinel-proxy.claim" (list "data" $own.persistence) | nindent 2 }}
  {{- else }}
        - {name: data, emptyDir: {}}
  {{- end }}
{{- end }}
