apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedtrack-monitor
spec:
  replicas: 1
  # There must never be two.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: monitor}
  template:
    metadata:
      labels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: monitor}
    spec:
      # Kubernetes would otherwise set variables that start with CODEDTRACK_, as settings do.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: monitor
          image: codedtrack
          args: [monitor, --checkpoint, /state]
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
            - {name: state, mountPath: /state}
      volumes:
        - name: keys
          secret:
            secretName: codedtrack-keys
            defaultMode: 288 # 0440
            items:
              - {key: monitor.secret, path: monitor.secret}
              - {key: encoder.key, path: encoder.key}
              - {key: worker.key, path: worker.key}
              - {key: monitor.key, path: monitor.key}
              - {key: subscriber.key, path: subscriber.key}
        - name: tmp
          emptyDir: {}
        - name: state
          persistentVolumeClaim: {claimName: codedtrack-state}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: codedtrack-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: codedtrack-monitor
spec:
  selector: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: monitor}
  ports:
    - {name: broadcast, port: 5572}
    - {name: results, port: 5573}
    - {name: plans, port: 5574}
