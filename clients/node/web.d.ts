import type { BaseSession, Client, CookieOptions, CoatcheckError as Failure, Helpers, Options, SessionData } from './index.js'

/** Sessions for any framework that has a `Request` and a `Response`. */
declare function coatcheck(options: coatcheck.WebOptions): coatcheck.Sessions

declare namespace coatcheck {
  interface WebOptions extends Options<Request> {
    user: NonNullable<Options<Request>['user']>
    cookie?: Omit<CookieOptions, 'path'>
    /** Count `cookie.maxAge` from the last request, and not from the last change. */
    rolling?: boolean
  }

  interface WebSession extends Omit<BaseSession, 'regenerate'>, Partial<SessionData> {
    /** Safe to log. It changes with the user. */
    readonly id: string
  }

  /** One request's session and tokens. */
  interface Visit extends Helpers {
    session: WebSession
  }

  interface Sessions {
    /**
     * Reads the session, runs the handler, stores its changes, and gives its response with the cookie.
     * `address` is the browser's, for the list of a user's sessions.
     */
    handle(request: Request, handler: (visit: Visit) => Response | Promise<Response>, details?: { address?: string }): Promise<Response>
    client: Client
  }

  const CoatcheckError: typeof Failure
}

export = coatcheck
