'use strict'

const { Cookie } = require('./cookie.js')
const { changesBetween, snapshot } = require('./data.js')

/** @import { Data } from '../index.js' */
/** @import { Snapshot } from './data.js' */
/** @import { Change } from './remote.js' */
/** @import { Settings } from './settings.js' */

/** The object that the app has as `req.session`, and what the app has done to it. It makes no calls. */
class Draft {
  /** @type {Snapshot} The data when it was last read or saved. */
  saved = new Map()
  /** Who the data names. */
  user = ''
  /** Whether nothing that is stored is to stay. */
  fresh
  /** What the app gets: the data, through the traps below. */
  proxy

  #settings
  #data
  #onNewUser
  /** @type {Data | undefined} The data before `regenerate`. */
  #previous
  /** Whose the data is. A session that a Go app made may have a user who is not in its data. */
  #owner = ''
  /** @type {Set<string>} The keys whose stored values the app has seen. */
  #read = new Set()
  /** @type {Set<string>} The keys that it has assigned or deleted since the last save. */
  #written = new Set()
  /** @type {Set<string>} The keys that it has assigned in the whole request, even to the value that they had. */
  #assigned = new Set()
  #userHasChanged = false

  /**
   * @param {Settings} settings
   * @param {object} session An empty one.
   * @param {() => void} onNewUser
   * @param {Draft} [previous] What it replaces.
   */
  constructor(settings, session, onNewUser, previous) {
    this.#settings = settings
    this.#data = /** @type {Data} */ (session)
    this.#onNewUser = onNewUser
    this.#previous = previous ? previous.#data : undefined
    this.fresh = previous !== undefined
    this.proxy = new Proxy(this.#data, this)
  }

  /** @returns {Cookie} */
  get cookie() {
    return /** @type {Cookie} */ (this.#data.cookie)
  }

  /** @type {Required<ProxyHandler<Data>>['get']} */
  get(data, key, receiver) {
    this.#noteRead(key)
    return Reflect.get(data, key, receiver)
  }

  /** @type {Required<ProxyHandler<Data>>['has']} */
  has(data, key) {
    this.#noteRead(key)
    return Reflect.has(data, key)
  }

  /** @type {Required<ProxyHandler<Data>>['ownKeys']} */
  ownKeys(data) {
    this.noticeUser()
    return Reflect.ownKeys(data)
  }

  /** @type {Required<ProxyHandler<Data>>['set']} */
  set(data, key, value) {
    const isCookie = key === 'cookie' && value instanceof Cookie // Passport copies it, for keepSessionInfo
    if (typeof key === 'symbol' || isCookie) return Reflect.set(data, key, value)
    this.#beforeWrite(key)
    const isCopy = this.#previous !== undefined && value === this.#previous[key]
    const isSameObject = typeof value === 'object' && value === data[key]
    if (!isCopy && !isSameObject) this.#written.add(key)
    this.#assigned.add(key)
    data[key] = value
    this.noticeUser()
    return true
  }

  /** @type {Required<ProxyHandler<Data>>['deleteProperty']} */
  deleteProperty(data, key) {
    if (key === 'cookie') this.#beforeWrite(key)
    this.noticeUser()
    if (typeof key === 'string') this.#written.add(key)
    return Reflect.deleteProperty(data, key)
  }

  /**
   * @param {string} key
   * @returns {void}
   */
  #beforeWrite(key) {
    if (!this.#settings.isData(key)) throw new TypeError(`coatcheck: session.${key} is the session's own: keep your data under another key`)
    this.noticeUser()
  }

  /**
   * @param {string | symbol} key
   * @returns {void}
   */
  #noteRead(key) {
    if (typeof key === 'symbol') return
    this.noticeUser()
    if (!this.#written.has(key)) this.#read.add(key)
  }

  /**
   * @param {Data} data
   * @returns {string | undefined} Undefined if the app is half way through a change. The save asks again, and reports the error.
   */
  #userIn(data) {
    try {
      return this.#settings.userOf(data)
    } catch {
      return undefined
    }
  }

  /**
   * Runs at each use of the session, since the user can change deep inside a value.
   * @returns {void}
   */
  noticeUser() {
    const user = this.#userIn(this.#data) ?? this.user
    if (user === this.user) return
    if (this.#owner !== '' && this.#owner !== user) this.#dropInherited(user)
    this.user = user
    this.#owner = user
    this.#userHasChanged = true
    this.#onNewUser()
  }

  /**
   * Whether this request has signed the user in, for the first time or again.
   * @returns {boolean}
   */
  hasSignedIn() {
    this.noticeUser()
    if (this.user === '') return false
    return this.#userHasChanged || [...this.#assigned].some((key) => this.#namesUser(key, this.user))
  }

  /**
   * Copies keys from the draft that this one replaces. A user who comes along has not signed in again.
   * @param {Draft} old
   * @param {string[]} keys
   * @returns {void}
   */
  keep(old, keys) {
    for (const key of keys.filter(this.#settings.isData)) {
      if (key in old.proxy) this.proxy[key] = old.proxy[key]
    }
    this.#assigned.clear()
    this.#userHasChanged = old.hasSignedIn()
  }

  /**
   * @param {string} key
   * @param {string} user
   * @returns {boolean}
   */
  #namesUser(key, user) {
    return this.#userIn({ ...this.#data, [key]: undefined }) !== user
  }

  /**
   * Drops what was the last user's. What this request has written stays, and so does whatever names the next user.
   * @param {string} user
   * @returns {void}
   */
  #dropInherited(user) {
    const data = this.#data
    for (const key of Object.keys(data).filter(this.#settings.isData)) {
      // Such as connect-flash's, which stays behind empty and is filled in place.
      const wasEmpty = ['{}', '[]'].includes(this.saved.get(key) ?? '')
      const wasFilled = wasEmpty && Object.keys(data[key] ?? {}).length > 0
      if (!this.#written.has(key) && !wasFilled && !this.#namesUser(key, user)) delete data[key]
    }
    this.saved = new Map()
    this.fresh = true
  }

  /**
   * Replaces all that the app has with what is stored.
   * @param {{data: Data, user: string}} stored
   * @param {Snapshot} values The same data.
   * @returns {void}
   */
  fill({ data, user }, values) {
    for (const key of Object.keys(this.#data).filter(this.#settings.isData)) delete this.#data[key]
    for (const key of values.keys()) this.#data[key] = data[key]
    this.user = values.size > 0 ? this.#settings.userOf(this.#data) : ''
    this.#owner = user
    this.#read.clear()
    this.markSaved(values, this.user)
  }

  /**
   * Shows the app what `update` has stored.
   * @param {Change} change
   * @returns {void}
   */
  apply({ set, unset = [] }) {
    this.saved = new Map([...this.saved, ...set])
    for (const [key, json] of set) this.#data[key] = JSON.parse(json)
    for (const key of unset) {
      this.saved.delete(key)
      delete this.#data[key]
    }
  }

  /** @returns {Snapshot} */
  snapshot() {
    this.noticeUser()
    return snapshot(this.#data, this.#settings.isData)
  }

  /**
   * @param {Snapshot} now
   * @returns {Change}
   */
  changeTo(now) {
    if (now.size > 0) this.#settings.userOf(this.#data) // throws if it cannot tell
    if (this.fresh) return { set: now, fresh: true, user: this.user }
    const change = changesBetween(this.saved, now)
    const { lastWins } = this.#settings
    // A key that has changed though it was never assigned was changed in place.
    const dependent = [...change.set.keys(), ...change.unset]
      .filter((key) => this.#read.has(key) || !this.#written.has(key))
      .filter((key) => !lastWins.includes(key))
    return {
      ...change,
      expect: new Map([...this.saved].filter(([key]) => dependent.includes(key))),
      expect_absent: dependent.filter((key) => !this.saved.has(key)),
    }
  }

  /**
   * @param {Snapshot} values
   * @param {string} user Who they name.
   * @returns {void}
   */
  markSaved(values, user) {
    if (user !== this.user) return // the app has moved on during the call, and the next save says all
    this.saved = values
    this.fresh = false
    this.#previous = undefined
    this.#written.clear()
  }
}

module.exports = { Draft }
