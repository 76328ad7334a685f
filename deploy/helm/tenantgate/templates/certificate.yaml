{{- if .Values.certificate.enabled }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ include "tenantgate.name" . }}
  {{- include "tenantgate.metadata" . | nindent 2 }}
{{- if not (and .Values.certificate.dnsNames .Values.certificate.issuerRef) }}
{{- fail "certificate needs dnsNames and issuerRef" }}
{{- end }}
spec:
  secretName: {{ include "tenantgate.tlsSecret" . }}
  dnsNames: {{ toJson .Values.certificate.dnsNames }}
  issuerRef: {{ toJson .Values.certificate.issuerRef }}
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
{{- end }}
