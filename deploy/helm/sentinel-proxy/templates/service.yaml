apiVersion: v1
kind: Service
metadata:
  {{- include "sentinel-proxy.metadata" (list . "") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  # A label of its own lets the traffic move between voters and observers a pod at a time.
  selector:
    {{- include "sentinel-proxy.selector" . | nindent 4 }}
    sentinel-proxy/serves: "true"
  ports:
    - {name: redis, port: {{ int .Values.service.port }}, targetPort: redis}
    {{- if .Values.discovery.enabled }}
    - {name: discovery, port: {{ int .Values.discovery.port }}, targetPort: discovery}
    {{- end }}
---
# It governs the StatefulSets, and lists the admin endpoints.
apiVersion: v1
kind: Service
metadata:
  {{- include "sentinel-proxy.metadata" (list . "-pods") | nindent 2 }}
    app.kubernetes.io/component: pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "sentinel-proxy.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: 9640, targetPort: admin}
