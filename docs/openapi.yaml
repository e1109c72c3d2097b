openapi: 3.0.3
info:
  title: coatcheck private API
  version: "1"
  description: |
    Served at `--admin-listen`, for your backends only. reference/api.md is the guide.
    Times are Unix seconds. A request's body is one JSON object of at most 1 MiB,
    and an unknown field is refused. Later releases may add fields to replies.
  license: {name: Apache-2.0}
servers:
  - url: http://127.0.0.1:4181
security:
  - adminToken: []

paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the process is up
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /readyz:
    get:
      operationId: ready
      summary: Whether the store and the keys can be used
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}

  /v1/session/open:
    post:
      operationId: openSessions
      summary: Begin one or more of a browser's requests, as middleware does
      description: It only reads, so it may be repeated. It refuses an unsafe request from a page on another origin.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [visits]
              properties:
                visits: {type: array, minItems: 1, maxItems: 128, items: {$ref: "#/components/schemas/Visit"}}
                trusted_origins: {type: array, nullable: true, items: {type: string}}
      responses:
        "200":
          description: One line for each visit, in the order in which they finish.
          content:
            application/x-ndjson:
              schema: {$ref: "#/components/schemas/Opened"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "413": {$ref: "#/components/responses/TooLarge"}
  /v1/session/save:
    post:
      operationId: saveSession
      summary: Store what a request did to its session, as middleware does
      description: |
        A new `user` is a sign-in: the token changes, and only a guest's data comes along. An empty `user`, or `fresh`
        without one, is a logout, after which `set` starts a guest's session. Nothing is stored for a guest with no data.
        Send it once: if its answer is lost, it may have taken effect.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Save"}
      responses:
        "200":
          description: Stored. With no `session`, clear the cookie.
          content:
            application/json:
              schema:
                type: object
                properties:
                  session: {$ref: "#/components/schemas/AppSession"}
                  dropped: {type: array, items: {type: string}, description: "In a safe request, the keys that were not as expected. The other changes are stored."}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/Changed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/session/token:
    post:
      operationId: sessionToken
      summary: Get a fresh access token for the session's user
      description: It is the session's own, if its sign-in brought tokens from this provider, and otherwise that of the user's connection. With `account` it is always a connection's.
      parameters:
        - $ref: "#/components/parameters/Account"
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [provider]
              properties:
                visit: {$ref: "#/components/schemas/Visit"}
                provider: {type: string}
                rejected: {type: string, description: "An access token that an API has refused. If it is still the stored one, it is replaced."}
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/NeedsConsent"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/session:
    parameters:
      - $ref: "#/components/parameters/SessionToken"
      - $ref: "#/components/parameters/SessionCookies"
      - $ref: "#/components/parameters/SessionAddress"
      - $ref: "#/components/parameters/SessionUserAgent"
      - $ref: "#/components/parameters/Passive"
    post:
      operationId: createSession
      summary: Make a session, or sign a user in
      description: Given a token, that token dies. The data of a guest or of the same user comes along, and `data` and `unset` apply on top.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/NewSession"}
      responses:
        "201": {$ref: "#/components/responses/AppSession"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    get:
      operationId: readSession
      summary: Read the token's session, which counts as activity
      responses:
        "200": {$ref: "#/components/responses/AppSession"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "503": {$ref: "#/components/responses/Unavailable"}
    patch:
      operationId: patchSession
      summary: Change top-level keys of its data, atomically
      parameters:
        - $ref: "#/components/parameters/IfMatch"
      requestBody: {$ref: "#/components/requestBodies/Patch"}
      responses:
        "200": {$ref: "#/components/responses/AppSession"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/Changed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deleteSession
      summary: End the token's session
      responses:
        "204": {description: "It has ended, or there was none."}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/session/renew:
    parameters:
      - $ref: "#/components/parameters/SessionToken"
      - $ref: "#/components/parameters/SessionCookies"
      - $ref: "#/components/parameters/SessionAddress"
      - $ref: "#/components/parameters/SessionUserAgent"
      - $ref: "#/components/parameters/Passive"
    post:
      operationId: renewSession
      summary: Give the session a new token, and kill the old one
      responses:
        "200": {$ref: "#/components/responses/AppSession"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/sessions:
    delete:
      operationId: revokeMany
      summary: Sign everyone out, or whoever has an address
      description: Give exactly one parameter. It reads the whole store, and goes on if the caller leaves. Connections stay.
      parameters:
        - {name: all, in: query, schema: {type: string, enum: ["true"]}}
        - $ref: "#/components/parameters/Email"
      responses:
        "200":
          description: How many sessions have ended.
          content:
            application/json:
              schema: {type: object, required: [sessions], properties: {sessions: {type: integer}}}
        "404": {$ref: "#/components/responses/NotFound"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users:
    get:
      operationId: listUsers
      summary: List who has a session or a connection, by id
      description: It needs `sessions`. Each page reads the whole store.
      parameters:
        - $ref: "#/components/parameters/Email"
        - $ref: "#/components/parameters/After"
        - $ref: "#/components/parameters/Limit"
      responses:
        "200":
          description: A page of users.
          content:
            application/json:
              schema:
                type: object
                required: [users, unreadable]
                properties:
                  users:
                    type: array
                    items:
                      type: object
                      required: [id, emails, sessions, connections]
                      properties:
                        id: {type: string}
                        emails: {type: array, items: {type: string}}
                        sessions: {type: integer}
                        connections: {type: integer}
                  unreadable: {type: integer, description: How many records no key here opens.}
                  next: {type: string, description: The next page's `after`. The last page has none.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users/{user}:
    parameters:
      - $ref: "#/components/parameters/User"
    delete:
      operationId: eraseUser
      summary: End a user's sessions and delete their connections, revoking their tokens
      description: It needs `sessions`, and all providers. Every account goes, and every pass.
      responses:
        "200":
          description: What was erased.
          content:
            application/json:
              schema:
                type: object
                required: [sessions, connections, unreadable]
                properties:
                  sessions: {type: integer}
                  connections: {type: integer}
                  unreadable: {type: integer, description: "Records that no key here opens. They are deleted, and no provider is told."}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/connections:
    get:
      operationId: listAllConnections
      summary: List all users' connections, by state
      description: It leaves out providers that the admin token may not use. Each page reads the whole store.
      parameters:
        - {name: state, in: query, schema: {$ref: "#/components/schemas/State"}}
        - {name: provider, in: query, schema: {type: string}}
        - $ref: "#/components/parameters/After"
        - $ref: "#/components/parameters/Limit"
      responses:
        "200":
          description: A page of connections.
          content:
            application/json:
              schema:
                type: object
                required: [connections]
                properties:
                  connections:
                    type: array
                    items:
                      type: object
                      required: [user, provider, state, kept_until]
                      properties:
                        user: {type: string, description: Empty if the connection is unreadable.}
                        provider: {type: string}
                        account: {$ref: "#/components/schemas/Label"}
                        state: {$ref: "#/components/schemas/State"}
                        kept_until: {type: integer, format: int64}
                  next: {type: string, description: The next page's `after`. The last page has none.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/users/{user}/sessions:
    parameters:
      - $ref: "#/components/parameters/User"
    get:
      operationId: listSessions
      summary: List a user's sessions, the most recently seen first
      responses:
        "200":
          description: The sessions.
          content:
            application/json:
              schema:
                type: object
                required: [sessions]
                properties:
                  sessions: {type: array, items: {$ref: "#/components/schemas/Session"}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: revokeSessions
      summary: End all of a user's sessions
      description: Their bearer JWTs end too. A name that cannot be a user's id here gets 400, with what would be one.
      responses:
        "204": {description: The user has no session left. Connections stay.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users/{user}/sessions/{id}:
    parameters:
      - $ref: "#/components/parameters/User"
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      operationId: getSession
      summary: Describe one session
      responses:
        "200":
          description: The session.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Session"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
    patch:
      operationId: patchSessionByID
      summary: Change top-level keys of one session's data, atomically
      parameters:
        - $ref: "#/components/parameters/IfMatch"
      requestBody: {$ref: "#/components/requestBodies/Patch"}
      responses:
        "200":
          description: The session, as it is stored.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Session"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "412": {$ref: "#/components/responses/Changed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: revokeSession
      summary: End one session
      description: The user's next sign-in with a provider must authenticate, even after a 404, since the session may just have timed out.
      responses:
        "204": {description: It has ended.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users/{user}/sessions/{id}/passes:
    parameters:
      - $ref: "#/components/parameters/User"
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      operationId: createPass
      summary: Make a pass, with which a job acts as the session's user
      description: Each route must be under the admin token's `passes`. The pass ends with the session. The session of a user's own pass can make none, and gets 400. guides/passes.md is the guide.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/NewPass"}
      responses:
        "201":
          description: Made. No other reply has the pass itself.
          content:
            application/json:
              schema:
                allOf:
                  - $ref: "#/components/schemas/Pass"
                  - {type: object, required: [pass]}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    get:
      operationId: listPasses
      summary: List a session's passes that have not expired
      description: An admin token with neither `sessions` nor `app_sessions` sees only passes that it could have made.
      responses:
        "200":
          description: The passes.
          content:
            application/json:
              schema:
                type: object
                required: [passes]
                properties:
                  passes: {type: array, items: {$ref: "#/components/schemas/Pass"}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users/{user}/sessions/{id}/passes/{pass}:
    parameters:
      - $ref: "#/components/parameters/User"
      - {name: id, in: path, required: true, schema: {type: string}}
      - {name: pass, in: path, required: true, description: "The pass's `id`, and not the pass itself.", schema: {type: string}}
    delete:
      operationId: revokePass
      summary: End one pass
      description: A pass that the admin token cannot list gets 404.
      responses:
        "204": {description: It has ended.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/users/{user}/tokens:
    parameters:
      - $ref: "#/components/parameters/User"
    get:
      operationId: listConnections
      summary: List a user's connections
      description: It refreshes nothing, and leaves out providers that the admin token may not use.
      responses:
        "200":
          description: The connections, by their providers' names. Each account is one.
          content:
            application/json:
              schema:
                type: object
                required: [connections]
                properties:
                  connections: {type: array, items: {$ref: "#/components/schemas/Connection"}}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users/{user}/tokens/{provider}:
    parameters:
      - $ref: "#/components/parameters/User"
      - $ref: "#/components/parameters/Provider"
      - $ref: "#/components/parameters/Account"
    get:
      operationId: getToken
      summary: Get an access token that has not expired
      description: It is refreshed first if that is due. Ask again for each use.
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/NeedsConsent"}
        "503": {$ref: "#/components/responses/Unavailable"}
    put:
      operationId: putConnection
      summary: Store a connection, in place of any other with its label
      description: |
        It needs `access_token` or `refresh_token`. With no `refresh_token`, the
        stored one stays if `account_id` is the same, or absent from both.
      requestBody: {$ref: "#/components/requestBodies/Grant"}
      responses:
        "204": {description: Stored.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    patch:
      operationId: mergeConnection
      summary: Change some fields of a connection, even during a refresh
      description: What is absent or null is left alone. A new token does not inherit the old one's expiry.
      requestBody: {$ref: "#/components/requestBodies/Grant"}
      responses:
        "204": {description: Stored.}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
    delete:
      operationId: deleteConnection
      summary: Remove a connection, and ask the provider to revoke it
      responses:
        "204": {description: "Removed, whether or not the provider answered."}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/users/{user}/tokens/{provider}/refresh:
    parameters:
      - $ref: "#/components/parameters/User"
      - $ref: "#/components/parameters/Provider"
      - $ref: "#/components/parameters/Account"
    post:
      operationId: refreshToken
      summary: Replace an access token that an API refused
      description: |
        It refreshes only if `rejected` is still the stored token, so many callers
        cause one refresh. A connection with no refresh token then needs consent.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [rejected]
              properties:
                rejected: {type: string, minLength: 1}
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/NeedsConsent"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

  /v1/connect:
    post:
      operationId: newLink
      summary: Make a consent link, which works once within 10 minutes
      parameters:
        - $ref: "#/components/parameters/Account"
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [provider]
              properties:
                provider: {type: string}
                user: {type: string, description: "If given, the only user under whom the result can be stored."}
                return_to:
                  type: string
                  maxLength: 1000
                  description: Where the browser brings the one-time code, as the query parameter `code`. Without it, the code is shown to the user.
                scopes:
                  type: array
                  items: {type: string}
                  description: More scopes to ask for, from the provider's `optional_scopes`.
      responses:
        "200":
          description: The link, for the user to open.
          content:
            application/json:
              schema:
                type: object
                required: [url, expires_at]
                properties:
                  url: {type: string}
                  expires_at: {type: integer, format: int64}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "404": {$ref: "#/components/responses/NotFound"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /v1/connect/confirm:
    post:
      operationId: confirm
      summary: Store the connection that a link led to
      description: Its label is the `account` that the link was made with, so a query is refused here.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [code]
              properties:
                code: {type: string, description: It works once within 10 minutes.}
                user: {type: string, description: "Who gave you the code, by your own login. The default is the account's own id."}
      responses:
        "200":
          description: Stored.
          content:
            application/json:
              schema:
                type: object
                required: [user, provider]
                properties:
                  user: {type: string}
                  provider: {type: string}
                  account: {$ref: "#/components/schemas/Label"}
                  account_id: {type: string}
                  username: {type: string}
                  display_name: {type: string}
                  email: {type: string}
                  replaced:
                    type: object
                    description: The account that the user had under this label until now, if that was another. Its tokens are revoked.
                    properties:
                      account_id: {type: string}
                      username: {type: string}
                      display_name: {type: string}
                      email: {type: string}
        "400": {$ref: "#/components/responses/Invalid"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {$ref: "#/components/responses/Forbidden"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {$ref: "#/components/responses/Unavailable"}

components:
  securitySchemes:
    adminToken: {type: http, scheme: bearer}

  parameters:
    User:
      name: user
      in: path
      required: true
      description: Any text of 1 to 512 bytes, percent-encoded. A user who signed in at the gateway is `provider:subject`.
      schema: {type: string}
    Email:
      {name: email, in: query, description: An address that a live session was signed in with. Case does not matter., schema: {type: string}}
    After:
      {name: after, in: query, description: The `next` of the page before., schema: {type: string}}
    Limit:
      {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 100}}
    Provider:
      {name: provider, in: path, required: true, description: Its name under `providers`., schema: {type: string}}
    Account:
      name: account
      in: query
      description: Which of the user's accounts at the provider. Without it, the usual one. An empty label, or any other parameter, is refused.
      schema: {$ref: "#/components/schemas/Label"}
    SessionToken:
      {name: Session-Token, in: header, description: The value of the app's cookie., schema: {type: string}}
    SessionCookies:
      name: Session-Cookies
      in: header
      description: The browser's Cookie header. If the token has no session, an old system's session among these is adopted.
      schema: {type: string}
    SessionAddress:
      {name: Session-Address, in: header, description: "The browser's IP address, for the list of a user's sessions.", schema: {type: string}}
    SessionUserAgent:
      {name: Session-User-Agent, in: header, description: The browser's user agent., schema: {type: string}}
    Passive:
      {name: passive, in: query, description: Do not count this as activity., schema: {type: boolean}}
    IfMatch:
      {name: If-Match, in: header, description: Change the data only if it still has this ETag., schema: {type: string}}

  requestBodies:
    Patch:
      required: true
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Patch"}
    Grant:
      required: true
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Grant"}

  responses:
    Text:
      description: Plain text.
      content:
        text/plain:
          schema: {type: string}
    AppSession:
      description: The session, as it is stored.
      headers:
        ETag: {required: true, description: It changes only with the data., schema: {type: string}}
      content:
        application/json:
          schema: {$ref: "#/components/schemas/AppSession"}
    Token:
      description: An access token. No reply has a refresh token.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Token"}
    Invalid:
      description: "`invalid_request`, `invalid_code`, or `too_many` passes or accounts. `field` names the fault, and nothing has changed."
      content: &problem
        application/json:
          schema: {$ref: "#/components/schemas/Problem"}
    Unauthorized:
      description: "`unauthorized`: the admin token is missing or wrong."
      content: *problem
    Forbidden:
      description: "`forbidden`: the admin token may not do this. `wrong_user`: the link was made for another user."
      content: *problem
    NotFound:
      description: "`not_connected`, `unknown_provider`, `no_such_session`, `no_such_pass`, `no_session` or `no_user`."
      content: *problem
    Conflict:
      description: "`token_replaced`: another request has just replaced the token, so leave the cookie alone. `conflict`: another has changed a key in `expect`. `not_an_object`: a Go app stored data of another shape."
      content: *problem
    Changed:
      description: "`changed`: the data no longer has the ETag in `If-Match`, and nothing has changed."
      content: *problem
    NeedsConsent:
      description: "`needs_consent`: the grant is dead, and the user must connect again."
      content: *problem
    TooLarge:
      description: "`too_large`: the body is over 1 MiB, or a session's data would be over 256 KiB; 16 KiB for a guest whose token has not come back."
      content: *problem
    Unavailable:
      description: "`unavailable`: the store, KMS or the provider failed. Nothing is lost; a change may or may not have been made."
      headers:
        Retry-After: {required: true, schema: {type: integer, minimum: 1}}
      content: *problem

  schemas:
    Session:
      type: object
      required: [id, created_at, last_seen, expires_at, address, user_agent]
      properties:
        id: {type: string, description: It signs nobody in.}
        created_at: {type: integer, format: int64}
        last_seen: {type: integer, format: int64}
        expires_at: {type: integer, format: int64, description: When it ends if it stays idle.}
        address: {type: string}
        user_agent: {type: string}
        client: {type: string, description: "The name of the MCP client that holds it, if one does."}
        data: {description: "Only for one session, and a token of the app for which it counts. The reply then has an ETag."}
    AppSession:
      type: object
      required: [id, user, data, created_at, expires_at, cookie_max_age, etag, lifetime]
      properties:
        token: {type: string, description: "There only when the app must put it in the cookie. From `open` and `save` it can be the same token again, for a cookie whose life has changed."}
        id: {type: string, description: It signs nobody in.}
        user: {type: string, description: Empty for a guest.}
        data: {description: "An object, unless a Go app stored another JSON value."}
        created_at: {type: integer, format: int64}
        expires_at: {type: integer, format: int64, description: When it ends if it stays idle.}
        cookie_max_age: {type: integer, format: int64, description: "The cookie's Max-Age, or 0 for a cookie that ends with the browser."}
        etag: {type: string, description: It changes only with the data.}
        lifetime: {$ref: "#/components/schemas/Lifetime"}
    Lifetime:
      type: object
      additionalProperties: false
      properties:
        seconds: {type: number, minimum: 0, description: "Up to 400 days. 0 is a cookie that ends with the browser, with the server's own times."}
        slides: {type: string, enum: [request, write, never], description: What starts the count again. The default is never.}
    Visit:
      type: object
      description: What the app knows of the browser's request.
      additionalProperties: false
      properties:
        tokens: {type: array, nullable: true, items: {type: string}, description: The values of the app's cookie.}
        seed: {type: string, description: "What a guest has in the cookie until they have a token. It finds the session that a save has made from it."}
        cookies: {type: string, description: "An old system's cookies, as in a Cookie header."}
        address: {type: string}
        user_agent: {type: string}
        passive: {type: boolean, description: Do not count this as activity.}
        method: {type: string}
        host: {type: string, description: The Host header.}
        origin: {type: string, description: The Origin header.}
        fetch_site: {type: string, description: The Sec-Fetch-Site header.}
        websocket: {type: boolean, description: Whether it is a WebSocket's handshake.}
        https: {type: boolean}
    Opened:
      type: object
      description: A guest with nothing stored has neither `session` nor `problem`.
      required: [index]
      properties:
        index: {type: integer, description: The visit's place in the request.}
        session: {$ref: "#/components/schemas/AppSession"}
        problem: {$ref: "#/components/schemas/Problem"}
    Save:
      type: object
      additionalProperties: false
      properties:
        visit: {$ref: "#/components/schemas/Visit"}
        id: {type: string, description: "That of the session which the request has read, if any. If that has ended, it stays so."}
        user: {type: string, nullable: true, description: "Who the data now names, if that has changed, or with `fresh`."}
        set: {type: object, nullable: true}
        unset: {type: array, nullable: true, items: {type: string}}
        expect: {type: object, nullable: true, description: "What the request read under the keys that it then changed. If one differs now, an unsafe request stores nothing."}
        expect_absent: {type: array, nullable: true, items: {type: string}, description: "The same, for keys that it found absent."}
        etag: {type: string, description: Store only if the data still has this ETag.}
        fresh: {type: boolean, description: "Nothing stored stays, and the token dies."}
        renew: {type: boolean, description: "The token dies, and the data stays."}
        lifetime: {$ref: "#/components/schemas/Lifetime"}
        grant:
          type: object
          description: |
            With `user`, the tokens of that sign-in: `provider`, and the fields of a Grant. They are refreshed with the session, and revoked when it ends.
            The session ends when the provider refuses them.
          required: [provider]
          properties:
            provider: {type: string}
        seed:
          type: string
          description: |
            22 to 128 random characters of base64url. A new session's id is the first 16 bytes of their SHA-256, in base64url.
            A guest's saves with one seed reach one session. Make a new seed whenever the user changes.
    NewSession:
      type: object
      additionalProperties: false
      properties:
        user: {type: string, nullable: true, description: "Up to 512 bytes. Without it, a guest."}
        data: {type: object, nullable: true}
        unset: {type: array, nullable: true, items: {type: string}, description: Keys that are not to come along.}
        idle_seconds: {type: integer, minimum: 0, description: "The default is `--idle-timeout`, or 2 hours."}
        max_seconds: {type: integer, minimum: 0, description: The default is `--max-lifetime`.}
        until_browser_closes: {type: boolean, nullable: true}
        address: {type: string}
        user_agent: {type: string}
    Patch:
      type: object
      additionalProperties: false
      properties:
        set: {type: object, nullable: true, description: "Values nest at most 100 deep. A null is stored as a value."}
        unset: {type: array, nullable: true, items: {type: string}}
    NewPass:
      type: object
      additionalProperties: false
      required: [routes]
      properties:
        routes:
          type: array
          minItems: 1
          maxItems: 32
          items: {type: string}
          description: "The `path` of each `token` or `mcp` route, with its `host` in front if it has one. For a session that an app has made, each needs `app_passes`."
        name: {type: string, nullable: true, minLength: 1, description: "Up to 100 characters, on one line. The default is the admin token's name."}
        expires_in: {type: integer, nullable: true, minimum: 1, maximum: 86400, default: 3600}
        methods: {type: array, nullable: true, minItems: 1, items: {type: string}, description: "Only these methods. If all routes are `mcp` ones, it must include POST."}
        tools: {type: array, nullable: true, minItems: 1, maxItems: 100, items: {type: string}, description: "On `mcp` routes, only these tools. `*` stands for any text."}
        accounts:
          type: object
          nullable: true
          description: A label for each provider at which it is not to use the usual account.
          additionalProperties: {type: string}
    Pass:
      type: object
      required: [id, name, routes, created_at, expires_at, last_used]
      properties:
        id: {type: string, description: It is no secret.}
        pass: {type: string, description: "The secret, for `Authorization: Bearer`. There only when it has just been made."}
        name: {type: string}
        routes: {type: array, items: {type: string}}
        methods: {type: array, items: {type: string}, description: Absent if all are allowed.}
        tools: {type: array, items: {type: string}, description: Absent if all are allowed.}
        created_at: {type: integer, format: int64}
        expires_at: {type: integer, format: int64, description: It ends sooner if its session does.}
        last_used: {type: integer, format: int64, nullable: true, description: To the minute. Null if it is unused.}
    Label:
      type: string
      minLength: 1
      maxLength: 64
      description: Names an account other than the usual one, which has no label. Letter case and outer spaces do not count.
    Grant:
      type: object
      additionalProperties: false
      properties:
        access_token: {type: string, nullable: true, maxLength: 65536}
        refresh_token: {type: string, nullable: true, maxLength: 65536}
        id_token: {type: string, nullable: true, maxLength: 65536}
        token_type: {type: string, nullable: true, description: "Bearer, in any letter case."}
        expires_at:
          type: number
          nullable: true
          minimum: 0
          description: The access token's expiry. Milliseconds are refused. With a refresh token and no expiry, an hour is assumed.
        expires_in: {type: number, nullable: true, minimum: 0, description: "Seconds from now, if there is no `expires_at`."}
        refresh_expires_at: {type: number, nullable: true, minimum: 0}
        scope: {type: string, nullable: true, description: Scopes separated by spaces.}
        scopes: {type: array, nullable: true, items: {type: string}}
        extra:
          type: object
          nullable: true
          description: Text to keep beside the token. A null value removes its name.
          additionalProperties: {type: string, nullable: true}
        account_id: {type: string, nullable: true}
        username: {type: string, nullable: true}
        display_name: {type: string, nullable: true}
        email: {type: string, nullable: true}
        reply:
          type: object
          nullable: true
          description: The provider's token reply as your OAuth library gave it, with any fields. It is read as our own would be, and the fields above count for more.
    Token:
      type: object
      required: [access_token, token_type, expires_at]
      properties:
        access_token: {type: string}
        token_type: {type: string, enum: [Bearer]}
        expires_at: {type: integer, format: int64, nullable: true, description: Null if it never expires.}
        scopes: {type: array, items: {type: string}, description: "Those that the provider said it granted, or that you stored. Absent if they are unknown."}
        extra: {type: object, description: Such as Salesforce's `instance_url`., additionalProperties: {type: string}}
        account_id: {type: string}
        username: {type: string}
        display_name: {type: string}
        email: {type: string}
    Connection:
      type: object
      required: [provider, state, expires_at, kept_until]
      properties:
        provider: {type: string}
        account: {$ref: "#/components/schemas/Label"}
        state: {$ref: "#/components/schemas/State"}
        expires_at: {type: integer, format: int64, nullable: true, description: The access token's expiry.}
        kept_until: {type: integer, format: int64, description: When it is dropped if nobody uses it.}
        scopes: {type: array, items: {type: string}, description: "Those that the provider said it granted, or that you stored. Absent if they are unknown."}
        account_id: {type: string}
        username: {type: string}
        display_name: {type: string}
        email: {type: string}
    State:
      type: string
      enum: [connected, failing, needs_consent, unreadable]
      description: "`failing` means that the last refresh failed, and may work later. `unreadable` means that its key is missing."
    Problem:
      type: object
      required: [error, message, app_status]
      properties:
        error: {type: string, description: A fixed word for programs.}
        field: {type: string}
        message: {type: string, description: For people. It quotes no value from the request.}
        app_status: {type: integer, description: What an app should answer the browser.}
        retry_after: {type: integer, minimum: 1, description: "With 503, the seconds for the app's own Retry-After."}
        keep_response: {type: boolean, description: "The app's own response is still good, as a GET's is when its session has ended."}
