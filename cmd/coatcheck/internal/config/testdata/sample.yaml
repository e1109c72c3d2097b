# A gateway with one sign-in provider and one service.
public_url: https://app.example.com
upstream: http://127.0.0.1:3000
issuer: https://id.example.com
client_id: "0042"
client_secret: ${SECRET}
allow:
  - "@example.com"
  - group:Café staff
pass_access_token: true
rolling: false
idle_timeout: 30m
rolling_threshold: 25
providers:
  acme:
    auth_url: https://acme.example/authorize
    token_url: https://acme.example/token
    client_id: app
    scopes: [read, write]
    auth_params:
      prompt: consent
routes:
  - path: /api/acme/
    upstream: https://api.acme.example/
    token: acme
  - path: /assets/
    public: true
