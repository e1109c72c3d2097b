'use strict'

// Sessions for Next.js's App Router. next.d.ts describes what is exported.

const { cookies, headers } = require('next/headers')
const { cache } = require('react')
const { CoatcheckError } = require('./lib/error.js')
const { asNodeHeaders, forOneUser, openVisit, requireResponse, responseTo, webSettingsOf } = require('./lib/fetch.js')
const { forbidCaching } = require('./lib/headers.js')

/** @import { CookieFormat } from './lib/cookie.js' */
/** @import { NextOptions, Sessions } from './next.js' */
/** @import { Visit } from './web.js' */

/** The most that browsers allow. */
const LONGEST_COOKIE_SECONDS = 400 * 86400

/**
 * Whether this is how `redirect` or `notFound` ends a function, and no failure.
 * @param {unknown} thrown
 * @returns {boolean}
 */
function isNavigation(thrown) {
  return String(Object(thrown).digest).startsWith('NEXT_')
}

/**
 * Turns our own Set-Cookie header into what Next.js takes.
 * @param {string} header
 * @param {CookieFormat} format
 * @param {boolean} rolling
 */
function cookieOf(header, { name, domain, path, httpOnly, secure, sameSite, partitioned, priority }, rolling) {
  const [, value, seconds] = header.match(/=([^;]*); (?:Max-Age=(\d+))?/) ?? []
  const cookie = { name, value, domain, path, httpOnly, secure, partitioned, priority, sameSite: /** @type {'lax'} */ (sameSite === true ? 'strict' : sameSite) }
  if (value === '') return { ...cookie, expires: new Date(0) }
  if (seconds === undefined) return cookie
  // A render extends the session but cannot extend the cookie, so the server alone keeps the time.
  return { ...cookie, maxAge: rolling ? LONGEST_COOKIE_SECONDS : Number(seconds) }
}

/**
 * @param {NextOptions} options
 * @returns {Sessions}
 */
function coatcheck(options) {
  const settings = webSettingsOf(options)
  if (settings.oldCookie) throw new TypeError('coatcheck: remove the adopt option: a Server Component cannot replace an old cookie')
  const { onError: report = (error) => console.error(error) } = options

  /** @param {string} [method] */
  async function open(method) {
    // These calls also keep Next.js from caching the page. Unlike the header, the jar has what an action has just set.
    const [jar, given] = await Promise.all([cookies(), headers()])
    const cookie = jar.getAll().map(({ name, value }) => `${name}=${encodeURIComponent(value)}`).join('; ')
    const host = given.get('x-forwarded-host') ?? given.get('host') ?? undefined
    return openVisit(settings, {
      // Next.js tells only a route handler the method. Browsers send Origin with every unsafe one.
      method: method ?? (given.has('origin') ? 'POST' : 'GET'),
      headers: { ...Object.fromEntries(given), cookie, host },
      address: undefined,
      isHTTPS: () => given.get('x-forwarded-proto') === 'https',
      report,
    })
  }

  /** @type {Sessions['read']} */
  async function read() {
    const { session, accessToken, refreshToken } = (await open()).visit
    const json = JSON.stringify({ ...session, cookie: undefined })
    return { session: JSON.parse(json, (key, value) => Object.freeze(value)), accessToken, refreshToken }
  }

  /**
   * @template T
   * @param {(visit: Visit) => T | Promise<T>} work
   * @param {string} [method]
   * @param {Headers} [added] Gets the session's headers.
   * @returns {Promise<T>}
   */
  async function write(work, method, added = new Headers()) {
    const jar = await cookies()
    // In a read-only jar, both are the one function that throws. By then a sign-in would have killed the old token.
    const isReadOnly = Object.is(jar.set, jar.delete)
    if (isReadOnly) throw new TypeError('coatcheck: write works only in a Server Action or a route handler: in a Server Component, use read')

    const { visit, tracker, format } = await open(method)
    try {
      let result
      try {
        result = await work(visit)
      } catch (thrown) {
        if (isNavigation(thrown)) await tracker.commit(200)
        throw thrown
      }
      await tracker.commit(result instanceof Response ? result.status : 200)
      return result
    } finally {
      tracker.writeHeaders(asNodeHeaders(added))
      for (const header of added.getSetCookie()) jar.set(cookieOf(header, format, settings.rolling))
    }
  }

  /** @type {Sessions['route']} */
  function route(handler) {
    return async (request, context) => {
      try {
        const added = new Headers()
        const response = await write(async (visit) => forOneUser(requireResponse(await handler(request, visit, context))), request.method, added)
        if (added.has('Set-Cookie')) forbidCaching(asNodeHeaders(response.headers))
        return response
      } catch (error) {
        return responseTo(error, report)
      }
    }
  }

  return { read: cache(read), write: (work) => write(work), route, client: settings.client }
}

module.exports = coatcheck
module.exports.CoatcheckError = CoatcheckError
