# Commit 7902a11 starts with these settings. Every secret here is made up.
public_url: https://app.example.com
upstream: http://127.0.0.1:3000
trusted_proxy: [127.0.0.1]
trusted_origin: [https://spa.example.com]
pass_host_header: false
access_log: true
headers: {X-Webauth-User: "{email}"}
issuer: https://id.example.com
client_id: "0042"
client_secret: ${SECRET}
scope: [openid, email, groups]
groups_claim: realm_access.roles
bearer_audience: [api]
allow:
  - "@example.com"
  - group:Café staff
require: ["group:active"]
pass_access_token: true
refresh_grace: 30m
cookie_same_site: strict
rolling: false
idle_timeout: 30m
max_lifetime: 14d
max_sessions: 5
admin_listen: 127.0.0.1:4181
keep_alive: 1d
admin_tokens:
  - {name: bot, token: a-made-up-token-for-the-bot, providers: [acme], sessions: true, app_sessions: true}
providers:
  acme:
    auth_url: https://acme.example/authorize
    token_url: https://acme.example/token
    client_id: app
    scopes: [read]
    optional_scopes: [write]
    auth_params:
      prompt: consent
routes:
  - {path: /assets/, public: true}
  - {path: /admin/, allow: ["group:admins"]}
  - {path: /billing/, max_age: 5m}
  - {path: /api/unread, passive: true}
  - {path: /hooks/, public: true, allow_cross_origin: true}
  - {path: /wiki/, methods: [GET, HEAD], public: true}
  - {pattern: '^/projects/[^/]+/settings', allow: ["group:admins"]}
  - {host: wiki.example.com, upstream: "http://127.0.0.1:8081"}
  - {path: /api/acme/, upstream: "https://api.acme.example/v2/", token: acme}
  - {path: /mcp, upstream: "http://127.0.0.1:8000/mcp", mcp: true}
mcp:
  idle_timeout: 7d
  token_lifetime: 30m
  clients: [registered]
  redirect_hosts: [localhost]
adopt:
  - {format: signed-cookie, cookie: old, from: "redis://127.0.0.1:6379", secrets: [a-made-up-secret-of-the-old-system], until: 2099-01-01}
