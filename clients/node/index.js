'use strict'

// The middleware for Express and Connect. index.d.ts describes what is exported.

const { Client } = require('./lib/client.js')
const { ExpressCookie } = require('./lib/cookie.js')
const { CoatcheckError } = require('./lib/error.js')
const { Gate } = require('./lib/response.js')
const { ExpressSession, NO_STORE, refuseStore } = require('./lib/session.js')
const { settingsOf } = require('./lib/settings.js')
const { Tracker } = require('./lib/tracker.js')

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import * as api from './index.js' */
/**
 * @typedef {IncomingMessage & {
 *   session?: unknown, sessionStore?: unknown, coatcheck?: unknown, originalUrl?: string, ip?: string, secure?: boolean
 * }} Request
 */

/** @type {import('./lib/settings.js').Framework} */
const EXPRESS = {
  Session: ExpressSession,
  Cookie: ExpressCookie,
  options: ['key', 'proxy', 'resave', 'unset'],
  oldCookie: 'connect.sid',
  passportUser: ({ passport }) => Object(passport).user,
  reloadsNewSessions: false,
}

const TRACKER = Symbol('coatcheck.tracker')
/** `req.sessionID`. It is shared, since a function for each request would give each request a shape of its own. */
const SESSION_ID = {
  configurable: true,
  /** @this {{[TRACKER]: Tracker}} */
  get() {
    return this[TRACKER].id
  },
  set() {
    throw new TypeError('coatcheck: req.sessionID cannot be set: call req.session.regenerate for a new one')
  },
}

/**
 * @param {Request} req
 * @param {boolean | undefined} proxy Whether to believe X-Forwarded-Proto. Undefined leaves that to Express.
 * @returns {boolean}
 */
function cameByHTTPS(req, proxy) {
  if (Object(req.socket).encrypted) return true
  if (proxy === true) return /^\s*https\s*(,|$)/i.test(String(req.headers['x-forwarded-proto']))
  return proxy !== false && req.secure === true
}

/**
 * @param {Request} req
 * @param {string} path
 * @returns {boolean}
 */
function isUnder({ originalUrl, url }, path) {
  return path === '/' || (originalUrl ?? url ?? '/').replace(/^https?:\/\/[^/]*/, '').startsWith(path)
}

const FIRST = Symbol('coatcheck.first')
const SECOND = Symbol('coatcheck.second')

/**
 * Express changes the prototype of each request and response, after which V8 builds a new hidden class for
 * every property that is added, and we add nine. Deleting one that is not the last makes the object a plain table.
 * @param {object} object
 * @returns {void}
 */
function expectProperties(object) {
  Object.assign(object, { [FIRST]: 0, [SECOND]: 0 })
  Reflect.deleteProperty(object, FIRST)
  Reflect.deleteProperty(object, SECOND)
}

/**
 * @param {api.MiddlewareOptions} [options]
 * @returns {api.Middleware}
 */
function session(options = {}) {
  const settings = settingsOf({ ...options, name: options.name ?? options.key, rolling: Boolean(options.rolling) }, EXPRESS)
  const { onError = (error) => console.error(error), proxy } = options

  /**
   * @param {Request} req
   * @param {ServerResponse} res
   * @param {(error?: unknown) => void} next
   * @returns {void}
   */
  function coatcheck(req, res, next) {
    if (req.session) return next() // mounted twice
    expectProperties(req)
    expectProperties(res)
    const isHTTPS = () => cameByHTTPS(req, proxy)
    const format = settings.formatFor(req, isHTTPS)
    if (!isUnder(req, format.path)) return next()

    // For a WebSocket, Socket.IO passes a stand-in that cannot wait for a save.
    const isResponse = typeof res.getHeaders === 'function' && !res.headersSent
    /** @type {(error: unknown) => void} */
    const report = (error) => onError(error, req)
    const tracker = new Tracker(settings, {
      method: req.method,
      headers: req.headers,
      address: req.ip ?? req.socket?.remoteAddress,
      isHTTPS,
      hasPassport: () => 'logIn' in req,
      canSetCookie: () => isResponse,
      session: () => req.session,
      setSession: (value) => { req.session = value },
      report,
    }, format)

    const proceed = () => {
      Reflect.set(req, TRACKER, tracker)
      Object.defineProperty(req, 'sessionID', SESSION_ID)
      req.sessionStore = NO_STORE
      req.coatcheck = tracker.helpers()
      if (isResponse) new Gate(res, tracker, report).install()
      next()
    }
    const loading = tracker.start()
    if (loading) loading.then(proceed, next)
    else proceed()
  }
  coatcheck.client = settings.client
  return coatcheck
}

module.exports = session
module.exports.Client = Client
module.exports.CoatcheckError = CoatcheckError
for (const name of ['Store', 'MemoryStore']) Object.defineProperty(session, name, { value: refuseStore })
