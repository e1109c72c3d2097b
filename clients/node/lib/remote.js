'use strict'

const { createHash, randomBytes } = require('node:crypto')
const { setTimeout: sleep } = require('node:timers/promises')
const { forAccount } = require('./client.js')
const { cookieValues } = require('./cookie.js')
const { encode, snapshot } = require('./data.js')
const { CoatcheckError, hasCode } = require('./error.js')
const { inTurn } = require('./turns.js')

/** @import { AccessToken, AccountOption, Data } from '../index.js' */
/** @import { CookieFormat, Lifetime } from './cookie.js' */
/** @import { Snapshot } from './data.js' */
/** @import { Settings } from './settings.js' */
/** @import { Exchange } from './tracker.js' */

/**
 * A session as coatcheck last gave it.
 * @typedef {object} Stored
 * @property {string} id
 * @property {string} user
 * @property {Data} data
 * @property {string} etag
 * @property {Lifetime} lifetime
 * @property {number} cookie_max_age
 * @property {string} [token]
 */

/**
 * What the app did, in the words of the API's `save`.
 * @typedef {object} Change
 * @property {Snapshot} set
 * @property {string[]} [unset]
 * @property {Snapshot} [expect]
 * @property {string[]} [expect_absent]
 * @property {string} [user]
 * @property {boolean} [fresh]
 * @property {string} [etag]
 * @property {Lifetime} [lifetime]
 * @property {{provider: string, reply: object}} [grant]
 */

/** A guest with nothing stored may have a seed in the cookie. It decides the id that their session will have. */
const SEED_PREFIX = 'g.'
const SEED_COOKIE = /^g\.[\w-]{22,128}$/
const CONTENTION_LIMIT_MS = 30_000
const LONGEST_PAUSE_MS = 500

/** One browser's session in the API, and what is to become of its cookie. */
class Remote {
  /** @type {Stored | undefined} */
  stored
  /** @type {Snapshot} Its data, out of the app's reach. */
  values = new Map()
  /** Whether the cookie to set came from a read, so that a parallel request may have replaced it since. */
  mustConfirm = false

  #settings
  #exchange
  #format
  /** @type {string[]} */
  #tokens
  /** @type {string | undefined} An old system's. */
  #cookies
  /** @type {string | undefined} */
  #seed
  /** Whether the browser has that seed. */
  hasSeed
  #hadCookie
  /** @type {string | undefined} The Set-Cookie header that the response needs. */
  #setCookie

  /**
   * @param {Settings} settings
   * @param {Exchange} exchange
   * @param {CookieFormat} format
   */
  constructor(settings, exchange, format) {
    this.#settings = settings
    this.#exchange = exchange
    this.#format = format
    const { cookie } = exchange.headers
    const values = cookieValues(cookie, format.name)
    this.#hadCookie = values.length > 0
    this.#tokens = values.filter((value) => !value.startsWith(SEED_PREFIX))
    this.#seed = values.find((value) => SEED_COOKIE.test(value))?.slice(SEED_PREFIX.length)
    this.hasSeed = this.#seed !== undefined

    const { oldCookie } = settings
    const old = oldCookie ? cookieValues(cookie, oldCookie).filter((value) => !SEED_COOKIE.test(value)) : []
    if (old.length > 0) this.#cookies = old.map((value) => `${oldCookie}=${value}`).join('; ')
  }

  /** @returns {boolean} */
  get hasCredentials() {
    return this.#tokens.length > 0 || this.#cookies !== undefined
  }

  /** @returns {string} */
  #currentSeed() {
    this.#seed ??= randomBytes(24).toString('base64url')
    return this.#seed
  }

  /**
   * The id that a new session will have.
   * @returns {string}
   */
  get nextId() {
    return createHash('sha256').update(this.#currentSeed()).digest().toString('base64url', 0, 16)
  }

  /**
   * Someone else may have planted the seed, so it must not outlive its guest.
   * @returns {void}
   */
  forgetSeed() {
    this.#seed = undefined
    this.hasSeed = false
  }

  /**
   * @param {string | undefined} method
   * @returns {Record<string, unknown>}
   */
  #visit(method) {
    const { address, headers, passive } = this.#exchange
    const seed = this.hasSeed ? this.#seed : undefined
    return { tokens: this.#tokens, seed, cookies: this.#cookies, address, user_agent: headers['user-agent'], method, passive }
  }

  /**
   * @param {Stored} stored
   * @returns {void}
   */
  #take(stored) {
    this.stored = stored
    this.values = snapshot(stored.data, this.#settings.isData)
    if (!stored.token) return
    this.#tokens = [stored.token]
    this.#cookies = undefined
    this.#setCookie = this.#format.set(stored.token, stored.cookie_max_age)
  }

  /**
   * The request's first read, at which the server checks where it came from.
   * @returns {Promise<Stored | undefined>}
   */
  open() {
    const { headers, method } = this.#exchange
    const visit = this.#visit(method)
    visit.fetch_site = headers['sec-fetch-site']
    if (headers.origin !== undefined) {
      visit.origin = headers.origin
      visit.host = headers.host ?? headers[':authority']
      visit.https = this.#exchange.isHTTPS()
    }
    if (headers.upgrade?.toLowerCase() === 'websocket') visit.websocket = true
    return this.#read(visit)
  }

  /**
   * @param {object} visit
   * @returns {Promise<Stored | undefined>}
   */
  async #read(visit) {
    const stored = await this.#settings.opener.open(visit)
    if (stored) this.#take(stored)
    if (stored?.token) this.mustConfirm = true
    return stored
  }

  /** @returns {Promise<Stored>} */
  async reread() {
    const stored = await this.#read(this.#visit(undefined))
    if (stored) return stored
    this.#setCookie = undefined
    throw new CoatcheckError('no_session', 409, 'the session has ended, or another request has replaced its token')
  }

  /**
   * Finds what another request has stored for this guest, if anything.
   * @returns {Promise<Stored | undefined>}
   */
  async readBySeed() {
    return this.hasSeed ? this.#read(this.#visit(undefined)) : undefined
  }

  /**
   * Forgets the cookie unless its token is still live.
   * @returns {Promise<void>}
   */
  async confirm() {
    this.mustConfirm = false
    const visit = { tokens: this.#tokens, passive: true }
    // A failure costs nothing: the browser's own cookie gets this one again.
    const stored = await this.#settings.opener.open(visit).catch(() => undefined)
    if (!stored) this.#setCookie = undefined
  }

  /**
   * @param {Change} change
   * @param {string} [method] In a safe one, keys that another request has changed are dropped, and the rest is stored.
   * @returns {Promise<string[]>} The keys that were dropped.
   */
  async save(change, method = this.#exchange.method) {
    const isNothing = !this.hasCredentials && change.set.size === 0 && !change.user
    const { session, dropped = [] } = isNothing ? {} : await this.#post(change, method)
    this.mustConfirm = false
    if (session) this.#take(session)
    else this.#forget()
    return dropped
  }

  /**
   * @param {Change} change
   * @param {string | undefined} method
   * @returns {Promise<{session?: Stored, dropped?: string[]}>}
   */
  async #post(change, method) {
    const seed = change.lifetime && this.#currentSeed() // whatever may make a session has a lifetime
    const body = encode({ ...change, visit: this.#visit(method), id: this.stored?.id, seed })
    try {
      return JSON.parse(await this.#settings.client.replicas.send({ method: 'POST', path: '/v1/session/save', body }))
    } catch (error) {
      if (hasCode(error, 'no_session', 'token_replaced')) this.#setCookie = undefined
      throw error
    }
  }

  /**
   * @param {string} provider
   * @param {string | undefined} rejected
   * @param {AccountOption} [options]
   * @returns {Promise<AccessToken>}
   */
  async token(provider, rejected, options) {
    const body = JSON.stringify({ visit: this.#visit(undefined), provider, rejected })
    const call = { method: 'POST', path: forAccount('/v1/session/token', options), body }
    return JSON.parse(await this.#settings.client.replicas.attempt({ repeatable: true }, (replica) => replica.send(call)))
  }

  /** @returns {Promise<void>} */
  async end() {
    if (this.hasCredentials) {
      const headers = { 'Session-Token': this.#tokens, 'Session-Cookies': this.#cookies ?? [] }
      await this.#settings.client.replicas.send({ method: 'DELETE', path: '/v1/session', headers })
    }
    this.forgetSeed()
    this.#forget()
  }

  /** @returns {void} */
  #forget() {
    this.stored = undefined
    this.values = new Map()
    this.mustConfirm = false
    this.#tokens = []
    this.#cookies = undefined
    this.#setCookie = this.#hadCookie && !this.hasSeed ? this.#format.clear() : undefined
  }

  /**
   * Puts the seed in the cookie, unless that may still have a good token.
   * @param {number} seconds
   * @returns {void}
   */
  offerSeed(seconds) {
    if (this.hasCredentials) return
    this.#setCookie = this.#format.set(SEED_PREFIX + this.#currentSeed(), seconds)
    this.hasSeed = true
  }

  /** @returns {string | undefined} */
  takeSetCookie() {
    const header = this.#setCookie
    this.#setCookie = undefined
    return header
  }

  /**
   * Repeats a conditional write for as long as others get there first. Nothing else is repeated.
   * @template T
   * @param {() => Promise<T>} write
   * @returns {Promise<T>}
   */
  async contend(write) {
    try {
      return await write()
    } catch (error) {
      if (!hasCode(error, 'changed', 'conflict') || !this.stored) throw error
    }
    return inTurn(this.stored.id, () => this.#repeat(write))
  }

  /**
   * @template T
   * @param {() => Promise<T>} write
   * @returns {Promise<T>}
   */
  async #repeat(write) {
    const deadline = performance.now() + CONTENTION_LIMIT_MS
    for (let pause = 4; performance.now() < deadline; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
      await this.reread()
      try {
        return await write()
      } catch (error) {
        if (!hasCode(error, 'changed')) throw error
      }
      await sleep(Math.random() * pause)
    }
    throw new CoatcheckError('unavailable', 503, 'other requests kept changing the session')
  }
}

module.exports = { Remote }
