# Every role's settings. Add any other CODEDTRACK_* variable here.
apiVersion: v1
kind: ConfigMap
metadata:
  name: codedtrack
data:
  CODEDTRACK_ENCODER: codedtrack-encoder
  CODEDTRACK_MONITOR: codedtrack-monitor
  CODEDTRACK_BIND: 0.0.0.0
  CODEDTRACK_KEYS: /keys
  CODEDTRACK_HEALTH_FILE: /tmp/alive
