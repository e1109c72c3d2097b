# Traefik 3 in front of an app on 127.0.0.1:8080, asking coatcheck about each request.
# Give this file to its file provider, and run:
#
#   coatcheck serve --public-url https://app.example.com --trusted-proxy 127.0.0.1 ...

http:
  routers:
    coatcheck:
      # The check's answer can hold the access token, so browsers must not reach it.
      rule: Host(`app.example.com`) && PathPrefix(`/auth/`) && !Path(`/auth/check`)
      service: coatcheck
      tls: {}
    # MCP clients look here. Leave this router out if no route has mcp: true.
    coatcheck-mcp:
      rule: Host(`app.example.com`) && PathPrefix(`/.well-known/oauth-`)
      priority: 1000
      service: coatcheck
      tls: {}
    app:
      rule: Host(`app.example.com`)
      middlewares: [drop-forged, coatcheck, no-upgrade]
      service: app
      tls: {}
    # Traefik tries longer rules first, so this one must stay shorter than coatcheck's and app-websockets'.
    app-pages:
      rule: Host(`app.example.com`) && HeaderRegexp(`Accept`, `text/html`)
      middlewares: [drop-forged, coatcheck, no-upgrade, no-store]
      service: app
      tls: {}
    app-websockets:
      rule: Host(`app.example.com`) && HeaderRegexp(`Upgrade`, `(?i)^websocket$`)
      middlewares: [drop-forged, coatcheck, websocket-upgrade]
      service: app
      tls: {}

  middlewares:
    # An app could believe these, so a client's must not reach it. Traefik itself replaces
    # or drops X-Real-IP and X-Forwarded-For, -Host, -Proto, -Port, -Server, -Uri, -Method and -Prefix.
    drop-forged:
      headers:
        customRequestHeaders:
          X-Forwarded-User: ""
          X-Forwarded-Email: ""
          X-Forwarded-Groups: ""
          X-Forwarded-Preferred-Username: ""
          X-Forwarded-Access-Token: ""
          X-Forwarded-Session: ""
          X-Forwarded-Client-Id: ""
          X-Auth-Request-Preferred-Username: ""
          X-Auth-Request-Public: ""
          X-Auth-Request-Redirect: ""
          X-Original-URL: ""
          X-Original-URI: ""
          X-Original-Method: ""
          Forwarded: ""
          X-Rewrite-URL: ""
          X-Forwarded-Scheme: ""
          X-Forwarded-Protocol: ""
          X-Forwarded-Ssl: ""
          X-Forwarded-Client-Cert: ""
    # Only WebSockets: after an upgrade to h2c, requests would reach the app unchecked.
    no-upgrade:
      headers:
        customRequestHeaders: {Upgrade: ""}
    # So that Back cannot show a page after a logout. Traefik cannot look at the answer
    # first: this replaces the app's own Cache-Control on every page load, even a public one.
    no-store:
      headers:
        customResponseHeaders: {Cache-Control: no-store}
    websocket-upgrade:
      headers:
        customRequestHeaders: {Upgrade: websocket}
    coatcheck:
      forwardAuth:
        address: http://127.0.0.1:4180/auth/check?redirect=1&keep_authorization=1
        preserveLocationHeader: true
        addAuthCookiesToResponse: [__Host-session, __Host-session-ended]
        authResponseHeaders:
          - X-Auth-Request-User
          - X-Auth-Request-Email
          - X-Auth-Request-Groups
          - X-Auth-Request-Session
          - X-Auth-Request-Client-Id
          - X-Auth-Request-Access-Token
          - Authorization
          # For each name under "headers" in coatcheck's settings, add a line like this:
          # - X-Webauth-User
        # Some apps read _ or . in a header's name as -. This drops a client's headers with such names.
        authResponseHeadersRegex: "[_.]"

  services:
    coatcheck:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:4180"}]
    app:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8080"}]

tls:
  certificates:
    - certFile: /etc/ssl/app.example.com.crt
      keyFile: /etc/ssl/app.example.com.key
