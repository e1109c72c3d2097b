# Three replicas on Redis, as a reverse proxy between your ingress and the
# service "app". Build the image from the Dockerfile, and make the secret:
#
#   kubectl create secret generic coatcheck \
#     --from-literal=COATCHECK_KEYS="$(coatcheck keys new)" \
#     --from-literal=COATCHECK_ID_SALT="$(coatcheck keys new)" \
#     --from-literal=COATCHECK_CLIENT_SECRET=... \
#     --from-literal=COATCHECK_STORE=rediss://:PASSWORD@redis.example.com:6379
apiVersion: v1
kind: ConfigMap
metadata:
  name: coatcheck
data:
  coatcheck.yaml: |
    listen: :4180
    admin_listen: :4181
    public_url: https://app.example.com
    trusted_proxy: [10.0.0.0/24] # the ingress controller's addresses
    upstream: http://app
    issuer: https://id.example.com
    client_id: app
    scope: [openid, email, profile, offline_access]
    allow: ["@example.com"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: coatcheck
spec:
  replicas: 3
  selector:
    matchLabels: {app: coatcheck}
  template:
    metadata:
      labels: {app: coatcheck}
    spec:
      automountServiceAccountToken: false
      # Otherwise the service below would give the pod COATCHECK_PORT and the like.
      enableServiceLinks: false
      # A stop waits 10 s for requests, and then up to 45 s for rotated tokens to be stored.
      terminationGracePeriodSeconds: 65
      containers:
        - name: coatcheck
          image: coatcheck:local
          args: [serve, --config, /etc/coatcheck/coatcheck.yaml]
          envFrom:
            - secretRef: {name: coatcheck}
          ports:
            - {name: http, containerPort: 4180}
            - {name: admin, containerPort: 4181}
          # Not /readyz: with the store down, users should get our 503, and public routes still work.
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          lifecycle:
            preStop:
              sleep: {seconds: 5} # for the ingress to stop sending requests; Kubernetes 1.30 or later
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: settings, mountPath: /etc/coatcheck, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: coatcheck}
---
apiVersion: v1
kind: Service
metadata:
  name: coatcheck
spec:
  selector: {app: coatcheck}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# The app believes the identity headers, so only coatcheck may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: app-behind-coatcheck
spec:
  podSelector:
    matchLabels: {app: app}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: coatcheck}
