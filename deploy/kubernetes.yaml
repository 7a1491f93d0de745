# This runs one server, with its balances and stored jobs on a volume. docs/deploy.md says how to
# make the Secret.
apiVersion: v1
kind: ConfigMap
metadata:
  name: paceline
data:
  paceline.toml: |
    [[limits]]
    key = "user/*"
    rate = "100/minute sliding"

    [[clients]]
    name = "app"
    token_file = "/etc/paceline/tokens/app"
    keys = ["*"]
    submit = ["*"]
    work = ["*"]

    [[clients]]
    name = "admin"
    token_file = "/etc/paceline/tokens/admin"
    admin = true
---
apiVersion: v1
kind: Service
metadata:
  name: paceline
spec:
  selector:
    app.kubernetes.io/name: paceline
  ports:
    - name: grpc
      port: 50051
      appProtocol: kubernetes.io/h2c
    - name: http
      port: 8080
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: paceline
spec:
  # A second replica would have buckets of its own, and so double every limit. It would have stored
  # jobs of its own too, since only one server may open their file.
  replicas: 1
  serviceName: paceline
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
    spec:
      # This must be longer than --drain-timeout.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      # Kubernetes would add PACELINE_ variables, which paceline could mistake for its flags.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: paceline
          image: paceline:0.1.0 # Push the image to your registry, and name it here.
          args:
            - serve
            - --listen=0.0.0.0:50051
            - --http-listen=0.0.0.0:8080
            - --config=/etc/paceline/config/paceline.toml
            - --state-file=/var/lib/paceline/state
            - --job-store=/var/lib/paceline/jobs.db
            # Results are stored beyond this, and the state file needs room too. Raise it with the volume.
            - --max-job-store-bytes=268435456
            - --log-format=json
            # With no CPU limit the default is a thread for each of the node's cores.
            - --threads=2
            # These two keep the server within its memory limit.
            - --max-buckets=1000000
            - --max-total-bytes=268435456
          ports:
            - name: grpc
              containerPort: 50051
            - name: http
              containerPort: 8080
          # gRPC probes need a port number. The startup probe allows a minute to read the volume.
          startupProbe:
            grpc:
              port: 50051
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            grpc:
              port: 50051
            periodSeconds: 5
            timeoutSeconds: 3
          # With Redis, make this a tcpSocket probe: health is NOT_SERVING while Redis is down.
          livenessProbe:
            grpc:
              port: 50051
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # There is no CPU limit, because a throttled server delays every caller at once.
          resources:
            requests:
              cpu: 500m
              memory: 1Gi
            limits:
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          # Whole folders are mounted, because a subPath mount never sees a change.
          volumeMounts:
            - name: config
              mountPath: /etc/paceline/config
            - name: tokens
              mountPath: /etc/paceline/tokens
            - name: state
              mountPath: /var/lib/paceline
      volumes:
        - name: config
          configMap:
            name: paceline
        - name: tokens
          secret:
            secretName: paceline-tokens
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
