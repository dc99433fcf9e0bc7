# It has no login, so nothing exposes it beyond the cluster.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedtrack-dashboard
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: dashboard}
  template:
    metadata:
      labels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: dashboard}
    spec:
      # Kubernetes would otherwise set variables that start with CODEDTRACK_, as settings do.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dashboard
          image: codedtrack
          args: [dashboard, --allow-hosts, codedtrack-dashboard]
          envFrom:
            - configMapRef: {name: codedtrack}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          livenessProbe:
            # The role's loop makes this file anew every second.
            exec: {command: [rm, /tmp/alive]}
            initialDelaySeconds: 30
            timeoutSeconds: 10
          volumeMounts:
            - {name: keys, mountPath: /keys, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: keys
          secret:
            secretName: codedtrack-keys
            defaultMode: 288 # 0440
            items:
              - {key: subscriber.secret, path: subscriber.secret}
              - {key: monitor.key, path: monitor.key}
              - {key: subscriber.key, path: subscriber.key}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: codedtrack-dashboard
spec:
  selector: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: dashboard}
  ports:
    - {name: http, port: 8050}
