'use strict'

// What coatcheck/web and coatcheck/next share: a session over the Fetch standard's Headers and Response.

const { STATUS_CODES } = require('node:http')
const { ExpressCookie } = require('./cookie.js')
const { CoatcheckError } = require('./error.js')
const { addHeaders, withdrawAnswer } = require('./headers.js')
const { WebSession } = require('./session.js')
const { settingsOf } = require('./settings.js')
const { Tracker } = require('./tracker.js')

/** @import { Visit, WebOptions } from '../web.js' */
/** @import { Settings } from './settings.js' */
/** @import { Exchange } from './tracker.js' */

/** @type {import('./settings.js').Framework} */
const WEB = {
  Session: WebSession,
  Cookie: ExpressCookie,
  options: [],
  oldCookie: false,
  passportUser: () => undefined,
  reloadsNewSessions: true,
}

/**
 * @param {WebOptions} options
 * @returns {Settings}
 */
function webSettingsOf(options) {
  if (options?.user === undefined) {
    throw new TypeError('coatcheck: say who is signed in: add `user: (data) => data.userId` with your own key, or `user: false` if the app has no logins')
  }
  if (typeof options.cookie === 'function') throw new TypeError('coatcheck: cookie must be an object')
  if (Object(options.cookie).path !== undefined) throw new TypeError('coatcheck: remove cookie.path: the cookie is for the whole site')
  return settingsOf({ ...options, adopt: options.adopt ?? false, rolling: Boolean(options.rolling) }, WEB)
}

/**
 * @param {Settings} settings
 * @param {Pick<Exchange, 'method' | 'headers' | 'address' | 'isHTTPS' | 'report'>} request
 */
async function openVisit(settings, request) {
  /** @type {unknown} */
  let session
  const format = settings.formatFor(undefined, request.isHTTPS)
  const tracker = new Tracker(settings, {
    ...request,
    hasPassport: () => false,
    canSetCookie: () => true,
    session: () => session,
    setSession: (value) => { session = value },
  }, format)
  await tracker.start()
  return { tracker, format, visit: /** @type {Visit} */ ({ ...tracker.helpers(), session }) }
}

/**
 * Gives a Headers the methods of Node's response.
 * @param {Headers} headers
 * @returns {import('./headers.js').Headers}
 */
function asNodeHeaders(headers) {
  return {
    getHeader: (name) => (name === 'Set-Cookie' ? headers.getSetCookie() : headers.get(name) ?? undefined),
    getHeaders: () => Object.fromEntries(headers),
    removeHeader: (name) => headers.delete(name),
    setHeader(name, values) {
      headers.delete(name)
      for (const value of [values].flat()) headers.append(name, value)
    },
  }
}

/**
 * Returns a copy, since the headers of a redirect or of a fetched response cannot be changed.
 * @param {Response} response
 * @returns {Response}
 */
function forOneUser(response) {
  const copy = new Response(response.body, response)
  if (!copy.headers.has('Cache-Control')) copy.headers.set('Cache-Control', 'private')
  addHeaders(asNodeHeaders(copy.headers), undefined)
  return copy
}

/**
 * Returns the response to one of our errors. Any other is thrown, for the framework.
 * @param {unknown} error
 * @param {(error: unknown) => void} report
 * @returns {Response}
 */
function responseTo(error, report) {
  if (!(error instanceof CoatcheckError)) throw error
  report(error)
  const response = new Response(`${STATUS_CODES[error.status]}\n`, { status: error.status, headers: error.headers })
  withdrawAnswer(asNodeHeaders(response.headers))
  response.headers.set('Content-Type', 'text/plain; charset=utf-8')
  return response
}

/**
 * @param {unknown} response
 * @returns {Response}
 */
function requireResponse(response) {
  if (typeof Object(response).status !== 'number') throw new TypeError('coatcheck: the handler must return a Response')
  return /** @type {Response} */ (response)
}

module.exports = { asNodeHeaders, forOneUser, openVisit, requireResponse, responseTo, webSettingsOf }
