# This runs three replicas on a Redis that you provide, and updates them one at a time. Apply either
# this file or kubernetes.yaml. docs/deploy.md says how to make the Secrets.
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
# Draining nodes evicts one replica at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: paceline
spec:
  maxUnavailable: 1
  # No replica is ready while Redis is down, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: paceline
spec:
  replicas: 3
  # An old replica stops only after a new one has been ready for this long.
  minReadySeconds: 10
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: paceline
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paceline
    spec:
      # This must be longer than the preStop sleep and --drain-timeout together.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      # Kubernetes would add PACELINE_ variables, which paceline could mistake for its flags.
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: paceline
      securityContext:
        runAsNonRoot: true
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
            # Stored jobs are as durable as Redis. Give it `appendonly yes`, `appendfsync always` and
            # `maxmemory-policy noeviction`, or remove these two flags.
            - --job-store=redis
            # Results are stored beyond this, so keep Redis's maxmemory well above it.
            - --max-job-store-bytes=268435456
            - --log-format=json
            - --drain-timeout=20s
            # A Service balances connections, not calls, so a new replica gets clients only as they reconnect.
            - --max-connection-age=5m
            # With no CPU limit the default is a thread for each of the node's cores.
            - --threads=2
            # This keeps the server within its memory limit.
            - --max-total-bytes=268435456
          env:
            - name: PACELINE_STORE
              valueFrom:
                secretKeyRef:
                  name: paceline-redis
                  key: url
          ports:
            - name: grpc
              containerPort: 50051
            - name: http
              containerPort: 8080
          # The pod keeps serving until every node has removed it from the Service. Otherwise the
          # clients that it tells to reconnect could be sent back to it.
          lifecycle:
            preStop:
              sleep:
                seconds: 10
          # A replica is ready once it can reach Redis. gRPC probes need a port number.
          readinessProbe:
            grpc:
              port: 50051
            periodSeconds: 2
            timeoutSeconds: 3
          # This is not a gRPC probe, because restarting the replicas would not bring Redis back.
          livenessProbe:
            tcpSocket:
              port: grpc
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
      volumes:
        - name: config
          configMap:
            name: paceline
        - name: tokens
          secret:
            secretName: paceline-tokens
