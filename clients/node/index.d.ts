import type { IncomingMessage, ServerResponse } from 'node:http'
import type { SecureContextOptions } from 'node:tls'

/** Returns middleware for Express and Connect, in place of express-session's. */
declare function session(options?: session.MiddlewareOptions): session.Middleware

declare namespace session {
  /** Your own keys. Add them with `declare module 'coatcheck' { interface SessionData { … } }`. */
  interface SessionData {}

  type Data = Partial<SessionData> & Record<string, unknown>
  type Callback = (error?: Error) => void

  interface ClientOptions {
    /**
     * The replicas' private listeners: `http://…`, `https://…` or `unix:/path`, as a list or with commas.
     * The default is `COATCHECK_URL`, or else `http://127.0.0.1:4181`.
     */
    url?: string | string[]
    /** The admin token. The default is `COATCHECK_ADMIN_TOKEN`. */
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
    /** Ignored: coatcheck has the keys. */
    secret?: unknown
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
    /** Gets the signed-in user's token for another service. */
    accessToken(provider: string): Promise<AccessToken>
  }

  interface AccessToken {
    access_token: string
    token_type: 'Bearer'
    /** Unix seconds, or null if it never expires. */
    expires_at: number | null
    scopes?: string[]
    extra?: Record<string, string>
    account_id?: string
    username?: string
    display_name?: string
    email?: string
  }

  /** The private API, for work outside a request. */
  class Client {
    constructor(options?: ClientOptions)
    accessToken(user: string | number, provider: string): Promise<AccessToken>
    /** Reports a token that the service refused, and gets its replacement. */
    refreshToken(user: string | number, provider: string, rejected: string): Promise<AccessToken>
    /** Signs a user out everywhere. */
    revokeAll(user: string | number): Promise<void>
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
