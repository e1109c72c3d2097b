# Set-ups of oauth2-proxy, for TestConvertedSettingsDecideAsOAuth2ProxyDoes.
#
# file is added to a .cfg file that has the address, the client and the cookie's secret.
# admits has requests, and the clients that get through: see movers and clientsOf in the test.
# adds is a line that the converter tells the operator to write.
# $IDP signs users in, $CI only issues tokens, and $WEB and $API are apps.

anyone with an account:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    upstreams = ["$WEB/"]
  admits:
    GET /: &verified ada bob eu outsider
    POST /a/b?c=d&e=%20: *verified
    "POST /form | Origin: https://other.test | Sec-Fetch-Site: cross-site": *verified
    GET /ping: all

one domain, with single values for lists:
  file: |
    ## As in the example file.
    Provider = "oidc" # a comment
    oidc_issuer_url = '$IDP'
    email_domains = "EXAMPLE.com"
    upstreams = "$WEB"
    cookie_name = "_oauth2_proxy"
    cookie_samesite = "lax"
    cookie_expire = "8h"
    cookie_refresh = "1h"
    request_logging = "false"
  admits:
    GET /: &company ada bob

subdomains only, and a partner:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ".example.com,other.test"
    upstreams = ["$WEB"]
  admits:
    GET /: eu outsider

a domain and a group:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com", "*.example.com"]
    allowed_groups = [
      "admins",
      "auditors", # nobody yet
    ]
    upstreams = ["$WEB"]
  admits:
    GET /: ada

a file of addresses beside a domain:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    authenticated_emails_file = "$EMAILS"
    email_domains = ["eu.example.com", "@example.com", " example.com"]
    upstreams = ["$WEB"]
  admits:
    GET /: bob eu outsider

unverified addresses, and the address as the user:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    insecure_oidc_allow_unverified_email = true
    prefer_email_to_user = true
    upstreams = ["$WEB"]
  admits:
    GET /: ada bob unverified

the address in another claim:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    oidc_email_claim = "preferred_username"
    email_domains = ["example.com"]
    upstreams = ["$WEB"]
  admits:
    GET /: eu

several upstreams:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$API/api/", "$WEB/", "$WEB/api/docs/", "$API/graphql"]
    pass_host_header = false
  admits:
    GET /: *company
    GET /api: *company
    GET /api/: *company
    GET /api/v1/items?page=2: *company
    GET /apis: *company
    GET /api/docs: *company
    GET /api/docs/intro: *company
    POST /graphql: *company
    GET /graphql/schema: *company

an app under a path, and nothing else:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$WEB/grafana/"]
  admits:
    GET /grafana/d/1: *company

health checks and assets without a sign-in:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$WEB/", "$API/static/", "$API/healthz"]
    skip_auth_regex = ["^/healthz$", "^/static/", '\.ico$', "/public", "^/open$|/feed$"]
  admits:
    GET /healthz: all
    "GET /healthz | X-Forwarded-User: ada": all
    "GET /secret | X-Forwarded-User: ada": *company
    GET /healthz/deep: *company
    GET /static: *company
    GET /static/: all
    GET /static/app.js: all
    GET /img/favicon.ico: all
    GET /secret?x=.ico: *company
    GET /docs/publications: all
    GET /open: all
    GET /blog/open: *company
    GET /blog/feed: all
    GET /: *company

webhooks and reads by method:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$WEB/", "$API/api/"]
    skip_auth_routes = ["POST=^/api/hooks/[a-z]+$", "get=^/api/items", "^/version$"]
    api_routes = ["^/api/"]
  admits:
    POST /api/hooks/github: all
    GET /api/hooks/github: *company
    POST /api/hooks/github/secret: *company
    GET /api/items/7: all
    HEAD /api/items/7: *company
    DELETE /api/items/7: *company
    PUT /version: all
    "POST /api/hooks/github | Content-Type: application/x-www-form-urlencoded": all
    "POST /api/hooks/github?_method=DELETE | X-HTTP-Method-Override: DELETE": all
    POST /api/items/7?_method=GET: *company

only the admin pages need a sign-in:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    allowed_groups = ["admins"]
    upstreams = ["$WEB/"]
    skip_auth_routes = ["GET!=^/admin", "GET=^/admin/logo.png$"]
  admits:
    GET /: all
    GET /shop/admin: all
    POST /shop: &admins ada outsider
    GET /admin: *admins
    GET /admin/users: *admins
    GET /admin/logo.png: all

an API for a single-page app:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$API/"]
    skip_auth_preflight = true
    pass_access_token = true
    pass_authorization_header = true
    force_json_errors = true
  admits:
    "OPTIONS /items | Origin: https://spa.test | Access-Control-Request-Method: PUT": all
    OPTIONS /items: all
    "PUT /items | Origin: https://spa.test": *company

bearer tokens from the sign-in provider:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$API/"]
    skip_jwt_bearer_tokens = true
    oidc_extra_audiences = ["api"]
  admits:
    GET /items: ada bob robot robot-for-api

bearer tokens and a group:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    allowed_groups = ["staff"]
    upstreams = ["$API/"]
    skip_jwt_bearer_tokens = true
    extra_jwt_issuers = ["$IDP=api"]
    bearer_token_login_fallback = false
  admits:
    GET /items: ada bob robot

CI jobs from another issuer:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    upstreams = ["$API/"]
    skip_jwt_bearer_tokens = true
    extra_jwt_issuers = ["$CI=deploy"]
    skip_auth_routes = ["GET=^/version$"]
  admits:
    POST /deploy: ada bob eu outsider robot job
    GET /version: all

CI jobs and a group:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    allowed_groups = ["admins", "deployers"]
    upstreams = ["$API/"]
    skip_jwt_bearer_tokens = true
    extra_jwt_issuers = ["$CI=deploy", "$CI=other"]
  admits:
    POST /deploy: ada outsider job

CI jobs have no domain:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["example.com"]
    upstreams = ["$API/"]
    skip_jwt_bearer_tokens = true
    extra_jwt_issuers = ["$CI=deploy"]
  admits:
    POST /deploy: ada bob robot

extra issuers that are not turned on:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    upstreams = ["$API/"]
    extra_jwt_issuers = ["$CI=deploy"]
  admits:
    POST /deploy: *verified

behind ingress-nginx, with sessions in Redis:
  file: |
    email_domains = [ "*" ]
    upstreams = [ "file:///dev/null" ]
  flags: [--provider=oidc, --oidc-issuer-url, $IDP, --reverse-proxy, --set-xauthrequest, --pass-access-token, --set-authorization-header,
    --session-store-type=redis, --redis-connection-url=$REDIS]
  admits:
    GET /oauth2/auth: *verified
    GET /oauth2/auth?allowed_groups=admins: *admins
    GET /oauth2/auth?allowed_email_domains=other.test: outsider

behind Traefik:
  env: [OAUTH2_PROXY_PROVIDER=oidc, OAUTH2_PROXY_OIDC_ISSUER_URL=$IDP, "OAUTH2_PROXY_EMAIL_DOMAINS=example.com,other.test", OAUTH2_PROXY_UPSTREAMS=static://202,
    OAUTH2_PROXY_REVERSE_PROXY=true, OAUTH2_PROXY_SET_XAUTHREQUEST=true, OAUTH2_PROXY_SKIP_AUTH_ROUTES=^/public/]
  admits:
    "GET / | X-Forwarded-Uri: /app | X-Forwarded-Method: GET": &partners ada bob outsider
    "GET / | X-Forwarded-Uri: /public/a.css | X-Forwarded-Method: GET": all
    "GET /oauth2/auth | X-Forwarded-Uri: /app | X-Forwarded-Method: GET": *partners
    "GET /oauth2/auth | X-Forwarded-Uri: /public/a.css | X-Forwarded-Method: GET": all
    "GET /oauth2/auth | X-Forwarded-Uri: /app | X-Original-URL: http://app.test/public/a.css": *partners
    "GET /oauth2/auth | X-Original-URL: http://app.test/public/a.css": *partners
    "GET /oauth2/auth | X-Original-URI: /public/a.css": *partners

checks from a proxy that is not believed:
  flags: [--provider=oidc, --oidc-issuer-url=$IDP, --email-domain=example.com, --set-xauthrequest, --skip-auth-route=^/public/]
  admits:
    GET /oauth2/auth: *company
    "GET /oauth2/auth | X-Forwarded-Uri: /public/a.css": *company

behind Istio:
  adds: "trusted_proxy: [127.0.0.1]"
  flags: [--provider=oidc, --oidc-issuer-url=$IDP, --email-domain=example.com, --upstream=static://200, --set-xauthrequest=true,
    --set-authorization-header=true, --skip-provider-button=true, --skip-jwt-bearer-tokens=true, --skip-auth-route=GET=^/metrics$]
  admits:
    POST /productpage?id=1: ada bob robot
    GET /metrics: all
    POST /metrics: ada bob robot

flags over variables over the file:
  file: |
    provider = "oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    allowed_groups = ["staff"]
    upstreams = ["$WEB"]
  env: [OAUTH2_PROXY_EMAIL_DOMAINS=example.com, OAUTH2_PROXY_ALLOWED_GROUPS=admins, OAUTH2_PROXY_SERVICE_PORT=80]
  flags: [--email-domain=other.test, --email-domain, eu.example.com, --upstream=$API]
  admits:
    GET /: outsider

# Keycloak is an imitation: see movingRoles.
groups and roles at Keycloak:
  file: |
    provider = "keycloak-oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    allowed_groups = ["admins", "role:my.app:editor"]
    upstreams = ["$WEB"]
  admits:
    GET /: ada eu outsider

a realm's role and a client's at Keycloak, with bearer tokens:
  file: |
    provider = "keycloak-oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    allowed_roles = ["owner", "my.app:editor"]
    upstreams = ["$WEB"]
    skip_jwt_bearer_tokens = true
    extra_jwt_issuers = ["$IDP=api"]
  admits:
    GET /: ada eu robot

a Keycloak role in the query of a check:
  file: |
    provider = "keycloak-oidc"
    oidc_issuer_url = "$IDP"
    email_domains = ["*"]
    set_xauthrequest = true
  admits:
    GET /oauth2/auth?allowed_groups=role:web:owner: bob

# GitHub's API is an imitation.
a team at GitHub in another letter case, and CI jobs:
  file: |
    provider = "github"
    login_url = "$IDP/authorize"
    redeem_url = "$IDP/token"
    validate_url = "$GITHUB/api/v3"
    github_org = "acme"
    github_team = "Admins"
    email_domains = ["*"]
    upstreams = ["$WEB"]
    skip_jwt_bearer_tokens = true
    extra_jwt_issuers = ["$CI=deploy"]
  admits:
    GET /: ada job

a team at GitHub Enterprise:
  file: |
    provider = "github"
    login_url = "$IDP/authorize"
    redeem_url = "$IDP/token"
    validate_url = "$GITHUB/api/v3"
    github_org = "acme"
    github_team = "admins,ops"
    email_domains = ["*"]
    upstreams = ["$WEB"]
  admits:
    GET /: ada
