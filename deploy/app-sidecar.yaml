# An app with its own login, with coatcheck as a sidecar in each pod, on Redis. It needs
# Kubernetes 1.29 or later. Build the image from the Dockerfile, and make the secrets:
#
#   kubectl create secret generic coatcheck \
#     --from-literal=COATCHECK_KEYS="$(coatcheck keys new)" \
#     --from-literal=COATCHECK_ID_SALT="$(coatcheck keys new)" \
#     --from-literal=COATCHECK_STORE=rediss://:PASSWORD@redis.example.com:6379
#   kubectl create secret generic coatcheck-token --from-literal=COATCHECK_ADMIN_TOKEN="$(coatcheck keys new)"
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 3
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The app stops first. coatcheck then has up to 55 s to store rotated tokens.
      terminationGracePeriodSeconds: 90
      securityContext:
        fsGroup: 65532 # so that both containers can use the socket
      initContainers:
        # With restartPolicy Always this is a sidecar: it starts before the app, and stops after it.
        - name: coatcheck
          image: coatcheck:local
          restartPolicy: Always
          args: [serve, --admin-listen, "unix:/run/coatcheck/api.sock"]
          envFrom:
            - secretRef: {name: coatcheck}
            - secretRef: {name: coatcheck-token}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /run/coatcheck}
      containers:
        # It gets the token, and never the keys.
        - name: app
          image: app:local
          env:
            - {name: COATCHECK_URL, value: "unix:/run/coatcheck/api.sock"}
          envFrom:
            - secretRef: {name: coatcheck-token}
          ports:
            - {name: http, containerPort: 3000}
          volumeMounts:
            - {name: socket, mountPath: /run/coatcheck}
      volumes:
        - name: socket
          emptyDir: {}
