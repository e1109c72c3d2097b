# Settings for "coatcheck serve --config". Each key is also a flag and a variable.
# Secrets come from the environment: COATCHECK_CLIENT_SECRET, COATCHECK_KEYS and
# COATCHECK_ID_SALT, or a file named by each with _FILE.

# TLS ends at a proxy on this machine. To serve it here, set tls_cert and tls_key.
listen: 127.0.0.1:4180
public_url: https://app.example.com
trusted_proxy: [127.0.0.1]

# Leave this out if that proxy only asks /auth/check, as the files beside this one do.
upstream: http://127.0.0.1:8080

# Register https://app.example.com/auth/callback with the provider.
issuer: https://id.example.com
client_id: app
scope: [openid, email, profile, offline_access]
allow: ["@example.com"]

idle_timeout: 8h
max_lifetime: 7d

# Health and metrics. With COATCHECK_ADMIN_TOKEN, the private API too.
admin_listen: 127.0.0.1:4181

routes:
  - {path: /assets/, public: true}
  - {path: /admin/, allow: ["group:admins"]}
  - {path: /api/notifications, passive: true}
