'use strict'

const { COOKIE_OPTIONS } = require('./cookie.js')

/** @import { Callback, CookieOptions, Data } from '../index.js' */
/** @import { Cookie } from './cookie.js' */
/** @import { Tracker } from './tracker.js' */

const TRACKER = Symbol('coatcheck.tracker')

/**
 * Serves both callers who pass a callback and those who await.
 * @param {Promise<void>} promise
 * @param {Callback | null} [callback]
 * @returns {Promise<void>}
 */
function settle(promise, callback) {
  const done = callback ?? (() => {})
  // Outside the promise, so that what the callback throws is an ordinary exception.
  promise.then(() => process.nextTick(done), (error) => process.nextTick(done, error))
  return promise
}

/** @returns {never} */
function refuseStore() {
  throw new TypeError("coatcheck: there is no session store to use: call the session's own methods, or the client's revokeAll(user)")
}

/** What the app sees as `req.sessionStore`. */
const NO_STORE = Object.freeze(Object.fromEntries(
  ['all', 'clear', 'compareAndSet', 'destroy', 'get', 'length', 'on', 'set', 'touch'].map((name) => [name, refuseStore]),
))

/** What the app sees as `req.session`. Its own keys are the data, and `cookie`. */
class Session {
  /**
   * @param {Tracker} tracker
   * @param {Cookie} cookie
   */
  constructor(tracker, cookie) {
    this.cookie = cookie
    Object.defineProperty(this, TRACKER, { value: tracker })
  }

  /**
   * @param {Callback} [callback]
   * @returns {Promise<void>}
   */
  destroy(callback) {
    return settle(trackerOf(this).destroy(), callback)
  }

  /**
   * @param {Callback} [callback]
   * @returns {Promise<void>}
   */
  reload(callback) {
    return settle(trackerOf(this).reload(), callback)
  }

  /**
   * @param {Callback} [callback]
   * @returns {Promise<void>}
   */
  save(callback) {
    return settle(trackerOf(this).save(), callback)
  }

  /** @returns {this} */
  touch() {
    if (this.cookie.originalMaxAge !== null) this.cookie.maxAge = this.cookie.originalMaxAge
    return this
  }

  /**
   * @template T
   * @param {(data: Data) => T | Promise<T>} change
   * @returns {Promise<T>}
   */
  update(change) {
    return trackerOf(this).update(change)
  }
}

/** It has no `regenerate`, so a handler's one object stays the session. */
class WebSession extends Session {
  /** @returns {string} */
  get id() {
    return trackerOf(this).id
  }
}

/** Adds the members of express-session. */
class ExpressSession extends WebSession {
  /**
   * @param {Callback} [callback]
   * @returns {Promise<void>}
   */
  regenerate(callback) {
    if (Array.isArray(callback)) throw new TypeError('coatcheck: regenerate takes only a callback: copy the keys to keep once it has finished')
    return settle(trackerOf(this).regenerate({}), callback)
  }

  /** @returns {this} */
  resetMaxAge() {
    return this.touch()
  }
}

/** Adds the members of `@fastify/session`. */
class FastifySession extends Session {
  /** @returns {string} */
  get sessionId() {
    return trackerOf(this).id
  }

  /** @returns {never} */
  get sessionStoreId() {
    throw new TypeError('coatcheck: there is no session store, and so no sessionStoreId: use sessionId')
  }

  /** @returns {never} */
  get encryptedSessionId() {
    throw new TypeError('coatcheck: there is no encryptedSessionId: use sessionId to name the session, or read the cookie')
  }

  /**
   * @param {string[] | Callback} [keep]
   * @param {Callback} [callback]
   * @returns {Promise<void>}
   */
  regenerate(keep, callback) {
    if (typeof keep === 'function') return this.regenerate([], keep)
    return settle(trackerOf(this).regenerate({ keep: keep ?? [], cookie: this.cookie }), callback)
  }

  /**
   * @param {string} key
   * @returns {unknown}
   */
  get(key) {
    return Reflect.get(this, key)
  }

  /**
   * @param {string} key
   * @param {unknown} value
   * @returns {void}
   */
  set(key, value) {
    Reflect.set(this, key, value)
  }

  /** @returns {boolean} */
  isModified() {
    return trackerOf(this).isModified()
  }

  /** @returns {boolean} */
  isSaved() {
    return trackerOf(this).wasSaved
  }

  /** @returns {boolean} */
  isPersisted() {
    return trackerOf(this).isStored
  }

  /**
   * @param {CookieOptions} options
   * @returns {void}
   */
  options({ maxAge, expires, ...attributes }) {
    for (const [name, value] of Object.entries(attributes)) {
      if (!COOKIE_OPTIONS.includes(name)) throw new TypeError(`coatcheck: remove ${name}: options takes maxAge and expires`)
      Reflect.set(this.cookie, name, value)
    }
    if (maxAge !== undefined) this.cookie.maxAge = maxAge || null
    if (expires !== undefined && this.cookie.originalMaxAge === null) this.cookie.expires = expires
  }
}

/**
 * @param {Session} session
 * @returns {Tracker}
 */
function trackerOf(session) {
  return Reflect.get(session, TRACKER)
}

module.exports = { ExpressSession, FastifySession, NO_STORE, Session, WebSession, refuseStore }
