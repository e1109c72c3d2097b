import type { IncomingMessage, ServerResponse } from 'node:http'
import type { SecureContextOptions } from 'node:tls'

/** Returns middleware for Express and Connect, in place of express-session's. */
declare function session(options?: session.MiddlewareOptions): session.Middleware

declare namespace session {
  /** Your own keys. Add them with `declare module 'coatcheck' { interface SessionData { … } }`. */
  interface SessionData {}

  type Data = Partial<SessionData> & Record<string, unknown>
  type Callback = (error?: Error) => void

  type User = string | number

  interface ClientOptions {
    /** Runs coatcheck as this process's child. `memory` is for tests: it needs no secret, and leaves no file. */
    embedded?: boolean | 'memory'
    /** The embedded server's settings, a YAML file. The default is `COATCHECK_CONFIG`. */
    config?: string
    /** The embedded store's key comes from it: 32 characters or more, or a list with the newest first. Otherwise it is ignored. */
    secret?: unknown
    /**
     * The replicas' private listeners: `http://…`, `https://…` or `unix:/path`, as a list or with commas.
     * The default is `COATCHECK_URL`, or else `http://127.0.0.1:4181`.
     */
    url?: string | string[]
    /** The admin token. The default is `COATCHECK_ADMIN_TOKEN`, or the text of `COATCHECK_ADMIN_TOKEN_FILE`. */
    token?: string
    /** For `https://`: a private `ca`, for example. */
    tls?: SecureContextOptions & { servername?: string }
    /** How many milliseconds a replica has to answer. The default is 10,000. */
    timeout?: number
  }

  interface CookieOptions {
    /** False drops `Secure` and the name's prefix, for development over plain HTTP. `auto` does so for a request that came by it. */
    secure?: boolean | 'auto'
    /** The default is `lax`. `auto` is `none` over HTTPS, and `lax` otherwise. */
    sameSite?: 'lax' | 'strict' | 'none' | 'auto' | boolean
    domain?: string
    /** A request outside it has no session. */
    path?: string
    /** How many milliseconds a session lasts. By default the cookie ends with the browser. */
    maxAge?: number | null
    originalMaxAge?: number | null
    expires?: Date | null
    partitioned?: boolean
    priority?: 'low' | 'medium' | 'high'
    /** The cookie is always `HttpOnly`. */
    httpOnly?: true
  }

  interface Options<Request> extends ClientOptions {
    /** The cookie's name, `session` by default. `__Host-` or `__Secure-` goes in front. */
    name?: string
    cookie?: CookieOptions | ((request: Request) => CookieOptions)
    /** Says who is signed in, or gives nothing for a guest. False means that there are no logins. Only with Passport may it be left out. */
    user?: ((data: Data) => string | number | null | undefined) | false
    /** Other origins whose pages may send unsafe requests, such as `https://app.example`. */
    trustedOrigins?: string[]
    /** Keys that are stored even if another request has changed them since they were read. */
    lastWins?: string[]
    /** Whether a guest with no data gets a cookie, and so a steady id. By default they do once the app reads the id. */
    saveUninitialized?: boolean
    /** The name of the old system's cookie, or false. The default is `name`, or else that system's default. */
    adopt?: string | false
    /** Hears of a change that was not stored once the app had answered. The default is `console.error`, or Fastify's log. */
    onError?: (error: unknown, request: Request) => void
  }

  interface MiddlewareOptions extends Options<any> {
    /** The same as `name`. */
    key?: string
    /** Count `cookie.maxAge` from the last request, and not from the last change. */
    rolling?: boolean
    /** Whether to believe `X-Forwarded-Proto`. The default is Express's `trust proxy`. */
    proxy?: boolean
    /** `destroy` ends the session when the app sets `req.session` to null. */
    unset?: 'keep' | 'destroy'
    /** Ignored: only changes are saved. */
    resave?: boolean
  }

  interface Middleware {
    (req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void): void
    client: Client
  }

  interface Cookie {
    /** The milliseconds that are left. Null means until the browser closes, and zero ends the session. */
    maxAge: number | null
    expires: Date | null | false
    originalMaxAge: number | null
    readonly httpOnly: boolean
    readonly secure: boolean
    readonly sameSite: string | boolean
    readonly path: string
    readonly domain: string | undefined
    readonly partitioned: boolean | undefined
    readonly priority: string | undefined
  }

  /** What both frameworks' sessions have. Each method that takes a callback also returns a promise. */
  interface BaseSession {
    cookie: Cookie
    /** Empties the session. It has a new token from the next save. */
    regenerate(callback?: Callback): Promise<void>
    destroy(callback?: Callback): Promise<void>
    reload(callback?: Callback): Promise<void>
    save(callback?: Callback): Promise<void>
    /** Resets `cookie.maxAge` to `cookie.originalMaxAge`. */
    touch(): this
    /**
     * Makes a change that counts exactly once, and gives what `change` returned.
     * `change` edits a copy of the data, and runs again if another request got there first.
     */
    update<T>(change: (data: Data) => T | Promise<T>): Promise<T>
  }

  interface Session extends BaseSession {
    /** Safe to log. It changes with the user. */
    readonly id: string
    resetMaxAge(): this
  }

  /** `req.coatcheck`. */
  interface Helpers {
    /** Gets the signed-in user's token for another service: the session's own, or else their connection's. */
    accessToken(provider: string, options?: AccountOption): Promise<AccessToken>
    /** Reports a token that the service refused, and gets its replacement. */
    refreshToken(provider: string, rejected: string, options?: AccountOption): Promise<AccessToken>
    /** Makes a pass, with which a job acts as the signed-in user. It ends with this session. */
    createPass(options: PassOptions): Promise<NewPass>
    /** Gives a sign-in's tokens to its session. They are dropped unless this request sets the user, before or after. */
    keepTokens(provider: string, tokens: Tokens): void
    client: Client
  }

  /** The provider's token reply as your OAuth library gave it, or Passport's arguments. */
  type Tokens = { access_token?: string | null, refresh_token?: string | null, [field: string]: any }
    | { accessToken: string, refreshToken?: string | null, params?: object }

  // The fields below are the API's, and its times are Unix seconds.

  interface Account {
    account_id?: string
    username?: string
    display_name?: string
    email?: string
  }

  interface AccountOption {
    /** The label of one of the user's accounts at the provider. Without it, their usual one. */
    account?: string | null
  }

  interface AccessToken extends Account {
    access_token: string
    token_type: 'Bearer'
    /** Null if it never expires. */
    expires_at: number | null
    scopes?: string[]
    extra?: Record<string, string>
  }

  interface Grant extends Account {
    access_token?: string
    refresh_token?: string
    id_token?: string
    expires_at?: number
    expires_in?: number
    refresh_expires_at?: number
    scopes?: string[]
    extra?: Record<string, string | null>
  }

  type ConnectionState = 'connected' | 'failing' | 'needs_consent' | 'unreadable'

  interface Connection extends Account {
    provider: string
    /** Its label. The usual account has none. */
    account?: string
    state: ConnectionState
    expires_at: number | null
    kept_until: number
    scopes?: string[]
  }

  interface PassOptions {
    /** The `path` of each `token` or `mcp` route at which it counts. */
    routes: string[]
    /** The default is the admin token's name. */
    name?: string
    /** Seconds, up to a day. The default is an hour. */
    expires_in?: number
    methods?: string[]
    /** On `mcp` routes, only these tools, such as `list_*`. */
    tools?: string[]
    /** A label for each provider at which it is not to use the usual account. */
    accounts?: Record<string, string>
  }

  interface Pass {
    /** Safe to log. */
    id: string
    name: string
    routes: string[]
    methods?: string[]
    tools?: string[]
    created_at: number
    expires_at: number
    last_used: number | null
  }

  interface NewPass extends Pass {
    /** The secret, which the job sends as `Authorization: Bearer`. No other call gives it. */
    pass: string
  }

  interface StoredSession {
    /** There only when it must go in the cookie, with `cookie_max_age` as its `Max-Age` unless that is 0. */
    token?: string
    cookie_max_age: number
    id: string
    /** Empty for a guest. */
    user: string
    data: Data
    etag: string
    created_at: number
    expires_at: number
  }

  interface ListedSession {
    id: string
    created_at: number
    last_seen: number
    expires_at: number
    address: string
    user_agent: string
    /** The name of the MCP client that holds it. */
    client?: string
  }

  interface Patch {
    set?: Data
    unset?: string[]
  }

  interface SignInOptions {
    /** The browser's token so far. It stops working, and a guest's data comes along. */
    token?: string
    data?: Data
    unset?: string[]
    idle_seconds?: number
    max_seconds?: number
    until_browser_closes?: boolean
    address?: string
    user_agent?: string
  }

  interface Paging {
    /** The `next` of the page before. */
    after?: string
    limit?: number
  }

  /** The private API. Making one costs nothing: the first call reports what is missing. */
  class Client {
    constructor(options?: ClientOptions)

    /** Gives undefined if the token has no session. It counts as activity unless it is passive. */
    readSession(token: string | undefined, options?: { passive?: boolean }): Promise<StoredSession | undefined>
    /** Makes a session. Null makes a guest's. */
    signIn(user: User | null, options?: SignInOptions): Promise<StoredSession & { token: string }>
    /** With `etag`, it fails with `changed` if the data has changed since. */
    changeSession(token: string, patch: Patch & { etag?: string }): Promise<StoredSession>
    /** Gives the session a new token, and kills the old one. */
    renewSession(token: string): Promise<StoredSession & { token: string }>
    signOut(token: string | undefined): Promise<void>

    listSessions(user: User): Promise<ListedSession[]>
    readSessionById(user: User, id: string): Promise<ListedSession & { data?: Data }>
    changeSessionById(user: User, id: string, patch: Patch): Promise<ListedSession & { data?: Data }>
    revoke(user: User, id: string): Promise<void>
    /** Signs a user out everywhere. */
    revokeAll(user: User): Promise<void>

    /** Makes a pass, with which a job acts as the session's user. It ends with that session. */
    createPass(user: User, id: string, options: PassOptions): Promise<NewPass>
    listPasses(user: User, id: string): Promise<Pass[]>
    revokePass(user: User, id: string, passId: string): Promise<void>

    /** Stores tokens that outlive the user's sessions, in place of any others under that provider and label. */
    storeConnection(user: User, provider: string, tokens: Tokens, fields?: Grant & AccountOption): Promise<void>
    changeConnection(user: User, provider: string, fields: Grant & AccountOption): Promise<void>
    /** Makes a consent link. An embedded server has none. */
    link(provider: string, options?: AccountOption & { user?: User, return_to?: string, scopes?: string[] }): Promise<{ url: string, expires_at: number }>
    /** Stores the connection that a link led to. With null, the user is the account's own id. */
    confirm(code: string, user: User | null): Promise<Account & { user: string, provider: string, account?: string, replaced?: Account }>
    listConnections(user: User): Promise<Connection[]>
    /** Removes a connection, and asks the provider to revoke it. */
    disconnect(user: User, provider: string, options?: AccountOption): Promise<void>
    accessToken(user: User, provider: string, options?: AccountOption): Promise<AccessToken>
    /** Reports a token that the service refused, and gets its replacement. */
    refreshToken(user: User, provider: string, rejected: string, options?: AccountOption): Promise<AccessToken>

    listUsers(query?: Paging & { email?: string }): Promise<{
      users: { id: string, emails: string[], sessions: number, connections: number }[], unreadable: number, next?: string
    }>
    listAllConnections(query?: Paging & { state?: ConnectionState, provider?: string }): Promise<{
      connections: { user: string, provider: string, account?: string, state: ConnectionState, kept_until: number }[], next?: string
    }>
    /** Signs out everyone, or whoever has an address, and gives the number of sessions. */
    revokeMany(whose: { all: true } | { email: string }): Promise<number>
    /** Ends a user's sessions, and deletes their connections. */
    eraseUser(user: User): Promise<{ sessions: number, connections: number, unreadable: number }>

    /** Closes the idle connections, which never keep a process alive. */
    close(): void
  }

  class CoatcheckError extends Error {
    /** The API's `error`, such as `unavailable`, `token_replaced` or `needs_consent`. */
    code: string
    /** What the app should answer. */
    status: number
    statusCode: number
  }
}

declare global {
  namespace Express {
    interface Request {
      session: session.Session & Partial<session.SessionData>
      readonly sessionID: string
      coatcheck: session.Helpers
    }
  }
}

export = session
