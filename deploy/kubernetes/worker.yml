# No Service: the encoder connects to each pod.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: codedtrack-worker
spec:
  replicas: 6
  selector:
    matchLabels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: worker}
    spec:
      # Kubernetes would otherwise set variables that start with CODEDTRACK_, as settings do.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: codedtrack, app.kubernetes.io/component: worker}
      containers:
        - name: worker
          image: codedtrack
          args: [worker]
          envFrom:
            - configMapRef: {name: codedtrack}
          env:
            # A Service may rewrite the address that the encoder sees.
            - name: CODEDTRACK_ADVERTISE
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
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
              - {key: worker.secret, path: worker.secret}
              - {key: encoder.key, path: encoder.key}
              - {key: worker.key, path: worker.key}
              - {key: monitor.key, path: monitor.key}
        - name: tmp
          emptyDir: {}
