apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "tenantgate.name" . }}
  {{- include "tenantgate.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "tenantgate.selector" . | nindent 6 }}
