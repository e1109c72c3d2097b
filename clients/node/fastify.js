'use strict'

// The plugin for Fastify. fastify.d.ts describes what is exported.

const { FastifyCookie } = require('./lib/cookie.js')
const { ReplyGate } = require('./lib/reply.js')
const { FastifySession, NO_STORE, refuseStore } = require('./lib/session.js')
const { settingsOf } = require('./lib/settings.js')
const { Tracker } = require('./lib/tracker.js')

/** @import { FastifyInstance, FastifyRequest } from 'fastify' */
/** @import { PluginOptions } from './fastify.js' */
/** @import { Callback, CookieOptions } from './index.js' */
/** @import { Exchange } from './lib/tracker.js' */

/** @type {import('./lib/settings.js').Framework} */
const FASTIFY = {
  Session: FastifySession,
  Cookie: FastifyCookie,
  // The last three are Fastify's own, which it passes on to every plugin.
  options: ['algorithm', 'cookieName', 'cookiePrefix', 'logLevel', 'logSerializers', 'prefix'],
  oldCookie: 'sessionId',
  passportUser: (data) => data.passport,
  reloadsNewSessions: true,
}

/**
 * Whether a browser sends a cookie with this path to this URL (RFC 6265, section 5.1.4).
 * @param {string} url
 * @param {string} path
 * @returns {boolean}
 */
function isUnder(url, path) {
  if (path === '/') return true
  if (!url.startsWith(path)) return false
  return path.endsWith('/') || ['', '/', '?'].includes(url.charAt(path.length))
}

/**
 * @param {PluginOptions['rolling']} rolling
 * @returns {string[]} The paths whose requests do not count as activity.
 */
function excludedBy(rolling) {
  if (typeof rolling === 'boolean') return []
  if (!Array.isArray(rolling?.excluded)) throw new TypeError("coatcheck: rolling must be true, false or { excluded: ['/path'] }")
  return rolling.excluded
}

/**
 * @param {FastifyInstance} fastify
 * @param {PluginOptions} options
 * @returns {Promise<void>}
 */
async function coatcheck(fastify, options) {
  const { rolling = true, onError } = options
  const excluded = excludedBy(rolling)
  const settings = settingsOf({ ...options, name: options.name ?? options.cookieName, rolling: rolling !== false }, FASTIFY)
  /** @type {WeakMap<FastifyRequest, ReplyGate>} */
  const gates = new WeakMap()

  /**
   * @param {FastifyRequest} request Or any object, from decryptSession.
   * @returns {Exchange} One that cannot set a cookie.
   */
  function exchangeOf(request) {
    return {
      method: request.method,
      headers: request.headers,
      address: request.ip,
      passive: excluded.length > 0 && excluded.includes(request.url?.split('?', 1)[0]),
      isHTTPS: () => request.protocol === 'https',
      hasPassport: () => 'logIn' in request || fastify.hasRequestDecorator('logIn'),
      canSetCookie: () => false,
      session: () => request.session,
      setSession: (session) => Reflect.set(request, 'session', session ?? null),
      report: (error) => (onError ? onError(error, request) : (request.log ?? fastify.log).error(error)),
    }
  }

  /**
   * @param {string} token The cookie's value.
   * @param {FastifyRequest} request
   * @param {CookieOptions | Callback} cookie
   * @param {Callback} [callback]
   * @returns {void}
   */
  function decryptSession(token, request, cookie, callback = () => {}) {
    if (typeof cookie === 'function') return decryptSession(token, request, {}, cookie)
    const exchange = exchangeOf(request)
    const format = settings.formatFor(request, exchange.isHTTPS).with(cookie)
    const headers = { ...request.headers, cookie: `${format.name}=${token ?? ''}` }
    const tracker = new Tracker(settings, { ...exchange, headers }, format)
    request.coatcheck = tracker.helpers()
    Promise.resolve(tracker.start()).then(() => process.nextTick(callback), (error) => process.nextTick(callback, error))
  }

  fastify.decorate('coatcheck', settings.client)
  fastify.decorate('decryptSession', /** @type {FastifyInstance['decryptSession']} */ (decryptSession))
  fastify.decorateRequest('session')
  fastify.decorateRequest('coatcheck')
  fastify.decorateRequest('sessionStore', { getter: () => NO_STORE })
  fastify.addHook('onClose', async () => settings.client.close())

  // With a callback, so that a request with nothing to read goes on at once, as it does with @fastify/session.
  fastify.addHook('onRequest', (request, reply, done) => {
    const exchange = exchangeOf(request)
    const format = settings.formatFor(request, exchange.isHTTPS)
    Reflect.set(request, 'session', {})
    if (!isUnder(request.url, format.path)) return done()
    const tracker = new Tracker(settings, exchange, format)
    const gate = new ReplyGate(reply, tracker, exchange.report)
    exchange.canSetCookie = () => gate.canSetCookie()
    const proceed = () => {
      request.coatcheck = tracker.helpers()
      gates.set(request, gate)
      done()
    }
    const loading = tracker.start()
    // Outside the promise, where Fastify's own ticks would come in another order.
    if (loading) loading.then(() => process.nextTick(proceed), done)
    else proceed()
  })

  // With a callback, so that a reply with nothing to save goes at once, as handlers that call send expect.
  fastify.addHook('onSend', (request, reply, payload, done) => {
    const gate = gates.get(request)
    if (gate) gate.onSend(payload, done)
    else done()
  })
}

// What fastify-plugin would do. Plugins that depend on @fastify/session look for its name.
module.exports = Object.assign(coatcheck, {
  [Symbol.for('skip-override')]: true,
  [Symbol.for('fastify.display-name')]: 'coatcheck',
  [Symbol.for('plugin-meta')]: { name: '@fastify/session' },
})
for (const name of ['Store', 'MemoryStore']) Object.defineProperty(coatcheck, name, { value: refuseStore })
