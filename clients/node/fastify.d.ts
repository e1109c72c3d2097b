import type { FastifyPluginAsync, FastifyRequest } from 'fastify'
import type { BaseSession, Callback, Client, CookieOptions, Data, Helpers, Options, SessionData } from './index.js'

/** The plugin for Fastify, in place of @fastify/session. */
declare const plugin: FastifyPluginAsync<plugin.PluginOptions>

declare namespace plugin {
  interface PluginOptions extends Options<FastifyRequest> {
    /** The same as `name`. */
    cookieName?: string
    /** Count `cookie.maxAge` from the last request, but for those to the excluded paths. The default is true. */
    rolling?: boolean | { excluded: string[] }
    /** Ignored: the cookie is not signed. */
    algorithm?: string
    /** Ignored: no other library reads the cookie. */
    cookiePrefix?: string
  }

  interface FastifySession extends BaseSession, Partial<SessionData> {
    readonly sessionId: string
    get<Key extends string>(key: Key): Data[Key]
    set<Key extends string>(key: Key, value: Data[Key]): void
    regenerate(callback?: Callback): Promise<void>
    /** Empties the session but for these keys. */
    regenerate(keep: string[], callback?: Callback): Promise<void>
    isModified(): boolean
    isSaved(): boolean
    isPersisted(): boolean
    /** Sets the lifetime, as `cookie.maxAge` and `cookie.expires` do. */
    options(options: Pick<CookieOptions, 'maxAge' | 'expires'>): void
  }
}

declare module 'fastify' {
  interface FastifyRequest {
    session: plugin.FastifySession
    coatcheck: Helpers
  }
  interface FastifyInstance {
    coatcheck: Client
    /** Sets `request.session` from the cookie's value. Call its `save` to store a change. */
    decryptSession(token: string, request: object, callback: Callback): void
    decryptSession(token: string, request: object, cookie: CookieOptions, callback: Callback): void
  }
}

export = plugin
