# The simulated fleet. Scale it to 0 to feed the encoder yourself.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedtrack-observer
spec:
  replicas: 1
  # There must never be two.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: observer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: observer}
    spec:
      # Kubernetes would otherwise set variables that start with CODEDTRACK_, as settings do.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: observer
          image: codedtrack
          args: [observer]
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
              - {key: observer.secret, path: observer.secret}
              - {key: observer.key, path: observer.key}
              - {key: encoder.key, path: encoder.key}
        - name: tmp
          emptyDir: {}
