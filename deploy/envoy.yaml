# Envoy in front of an app on 127.0.0.1:8080, asking coatcheck about each request.
# This file follows Envoy's documents and source. It has not been run.
#
#   envoy -c envoy.yaml
#   coatcheck serve --public-url https://app.example.com --trusted-proxy 127.0.0.1 ...

static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 443}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: {filename: /etc/ssl/app.example.com.crt}
                    private_key: {filename: /etc/ssl/app.example.com.key}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: app
                # Envoy then sets X-Forwarded-For and -Proto from the connection.
                use_remote_address: true
                # So that the routes below, the check and the app all get the same path.
                normalize_path: true
                # Only WebSockets: after an upgrade to h2c, requests would reach the app unchecked.
                upgrade_configs: [{upgrade_type: websocket}]
                # Some apps read _ in a header's name as -.
                common_http_protocol_options: {headers_with_underscores_action: DROP_HEADER}

                # The check or the app could believe these, so a client's must reach neither.
                # A route's request_headers_to_remove would act only after the check.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: x-auth-request-user
                        - remove: x-auth-request-email
                        - remove: x-auth-request-groups
                        - remove: x-auth-request-session
                        - remove: x-auth-request-client-id
                        - remove: x-auth-request-access-token
                        - remove: x-forwarded-user
                        - remove: x-forwarded-email
                        - remove: x-forwarded-groups
                        - remove: x-forwarded-preferred-username
                        - remove: x-forwarded-access-token
                        - remove: x-forwarded-session
                        - remove: x-forwarded-client-id
                        - remove: x-auth-request-preferred-username
                        - remove: x-auth-request-public
                        - remove: x-auth-request-redirect
                        - remove: x-forwarded-for
                        - remove: x-forwarded-host
                        - remove: x-real-ip
                        - remove: x-original-url
                        - remove: x-original-uri
                        - remove: x-original-method
                        - remove: forwarded
                        - remove: x-rewrite-url
                        - remove: x-forwarded-uri
                        - remove: x-forwarded-method
                        - remove: x-forwarded-prefix
                        - remove: x-forwarded-port
                        - remove: x-forwarded-scheme
                        - remove: x-forwarded-protocol
                        - remove: x-forwarded-ssl
                        - remove: x-forwarded-server
                        - remove: x-forwarded-client-cert

                route_config:
                  virtual_hosts:
                    - name: app
                      domains: [app.example.com, "app.example.com:*"]
                      routes:
                        # The check's answer can hold the access token, so browsers must not reach it.
                        # Nor may %2F take one of coatcheck's own paths past the next two routes.
                        - match:
                            safe_regex: {regex: '(?i)/(auth/check|auth/[^/]*%|auth%2f|\.well-known%2f).*'}
                          direct_response: {status: 404}
                          typed_per_filter_config: &unchecked
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /auth/}
                          route: {cluster: coatcheck, timeout: 30s}
                          typed_per_filter_config: *unchecked
                        # MCP clients look here. Leave this route out if no route has mcp: true.
                        - match: {prefix: /.well-known/oauth-}
                          route: {cluster: coatcheck}
                          typed_per_filter_config: *unchecked
                        # The default timeout would end a stream of events after 15 seconds.
                        - match: {prefix: /}
                          route: {cluster: app, timeout: 0s}

                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      # Envoy takes any 5xx for an error, and by default answers that with 403.
                      status_on_error: {code: ServiceUnavailable}
                      # The check must see each header that the app will. It goes by Cookie, Origin, Content-Type,
                      # Sec-WebSocket-*, X-HTTP-Method-Override and more, and refuses a forged identity header.
                      allowed_headers:
                        patterns: [{safe_regex: {regex: ".+"}}]
                      # The check itself is no WebSocket, and has no body.
                      disallowed_headers:
                        patterns: [{exact: connection}, {exact: upgrade}, {exact: expect}]
                      http_service:
                        # A check may have to wait for a token's refresh.
                        server_uri: {uri: "http://127.0.0.1:4180", cluster: coatcheck, timeout: 30s}
                        # With this line, the answer holds no tokens and no values of "headers".
                        # For those, remove it, and give coatcheck --upstream static://200.
                        path_prefix: /auth/check
                        # With no allowed_client_headers, a refusal reaches the client with all of its headers.
                        authorization_response:
                          # These overwrite the request's.
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-auth-request-user
                              - exact: x-auth-request-email
                              - exact: x-auth-request-groups
                              - exact: x-auth-request-session
                              - exact: x-auth-request-client-id
                              - exact: x-auth-request-access-token
                              - exact: authorization
                              # For each name under "headers" in coatcheck's settings, add a line like this:
                              # - exact: x-webauth-user
                          allowed_client_headers_on_success:
                            patterns: [{exact: set-cookie}]
                          dynamic_metadata_from_headers:
                            patterns: [{exact: x-auth-request-public}]

                  # A protected answer with no Cache-Control of its own gets one. A page gets no-store, so that
                  # Back cannot show it after a logout; an answer with no type may be sniffed as a page.
                  # Anything else gets private, which keeps it out of shared caches.
                  - name: envoy.filters.http.lua
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          function envoy_on_response(handle)
                            local check = handle:streamInfo():dynamicMetadata():get("envoy.filters.http.ext_authz")
                            if check == nil or check["x-auth-request-public"] ~= "false" then
                              return
                            end
                            local headers = handle:headers()
                            local status = headers:get(":status")
                            if status == "101" or status == "304" or headers:get("cache-control") ~= nil then
                              return
                            end
                            local media = (headers:get("content-type") or ""):lower():match("^[^;%s]*")
                            if media == "" or media == "text/html" or media == "application/xhtml+xml" then
                              headers:add("cache-control", "no-store")
                            else
                              headers:add("cache-control", "private")
                            end
                          end

                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                # Envoy drops the headers of coatcheck's 503.
                local_reply_config:
                  mappers:
                    - filter:
                        status_code_filter:
                          comparison: {op: EQ, value: {default_value: 503, runtime_key: coatcheck.unavailable}}
                      headers_to_add:
                        - header: {key: retry-after, value: "5"}

  clusters:
    - name: coatcheck
      load_assignment:
        cluster_name: coatcheck
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 4180}
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
