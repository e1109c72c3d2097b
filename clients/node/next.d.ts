import type { Client, CoatcheckError as Failure, Helpers, SessionData } from './index.js'
import type { Visit, WebOptions } from './web.js'

/** Sessions for Next.js's App Router. Call it once, in a module that the rest import. */
declare function coatcheck(options: coatcheck.NextOptions): coatcheck.Sessions

declare namespace coatcheck {
  interface NextOptions extends Omit<WebOptions, 'adopt' | 'onError'> {
    /** Hears of the errors that `route` answers, and of changes that were dropped. The default is `console.error`. */
    onError?: (error: unknown) => void
  }

  interface Reading extends Pick<Helpers, 'accessToken' | 'refreshToken'> {
    /** The data, frozen. A guest's may be empty. */
    session: Readonly<Partial<SessionData>>
  }

  interface Sessions {
    /** For Server Components. It sets no cookie, and all of one render's reads share one call. */
    read(): Promise<Reading>
    /** For Server Actions. The changes are stored when `work` returns, or calls `redirect` or `notFound`. */
    write<T>(work: (visit: Visit) => T | Promise<T>): Promise<T>
    /** Makes a route handler that can read and write. */
    route<In extends Request = Request, Context = any>(
      handler: (request: In, visit: Visit, context: Context) => Response | Promise<Response>,
    ): (request: In, context: Context) => Promise<Response>
    client: Client
  }

  const CoatcheckError: typeof Failure
}

export = coatcheck
