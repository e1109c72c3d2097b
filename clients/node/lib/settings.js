'use strict'

const { CLIENT_OPTIONS, Client } = require('./client.js')
const { CookieFormat } = require('./cookie.js')
const { Opener } = require('./opener.js')

/** @import { CookieOptions, Data, Options } from '../index.js' */
/** @import { Cookie } from './cookie.js' */
/** @import { Session } from './session.js' */
/** @typedef {ReturnType<typeof settingsOf>} Settings */

/**
 * What differs between Express and Fastify.
 * @typedef {object} Framework
 * @property {typeof Session} Session
 * @property {typeof Cookie} Cookie
 * @property {string[]} options The names of those that only it has.
 * @property {string | false} oldCookie The default name of its usual session library's cookie.
 * @property {(data: Data) => unknown} passportUser
 * @property {boolean} reloadsNewSessions Whether `reload` succeeds with nothing stored.
 */

const OPTIONS = [...CLIENT_OPTIONS, 'adopt', 'cookie', 'lastWins', 'name', 'onError', 'rolling', 'saveUninitialized', 'trustedOrigins', 'user']
const OWN_IDS = 'coatcheck makes the ids. Keep an id of your own in the data'
const REFUSED = new Map([
  ['store', 'coatcheck is the store'],
  ['genid', OWN_IDS],
  ['idGenerator', OWN_IDS],
  ['keepGuestData', "regenerate empties the session. To keep a guest's data, pass keepSessionInfo: true to Passport"],
])
const ID_FIELDS = ['id', '_id', 'sub', 'username', 'email']
const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/[\w.:[\]-]+\/?$/i

/**
 * Returns a value as the next request will see it: a database's id object becomes text.
 * @param {any} value
 * @returns {any}
 */
function asStored(value) {
  return typeof value?.toJSON === 'function' ? value.toJSON() : value
}

/**
 * Returns a user's id, or '' for a guest. Passport's users are often stored whole.
 * @param {unknown} user
 * @returns {string}
 */
function idOf(user) {
  if (user === undefined || user === null || user === false) return ''
  const plain = asStored(user)
  const id = typeof plain === 'object' ? ID_FIELDS.map((field) => asStored(plain?.[field])).find((value) => value || value === 0) : plain
  if (typeof id === 'string' || typeof id === 'number') return String(id)
  throw new TypeError(`coatcheck: the session's user has none of ${ID_FIELDS.join(', ')}: say who it is with the user option`)
}

/**
 * @param {object} options
 * @param {string[]} known
 * @returns {void}
 */
function checkNames(options, known) {
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || known.includes(name)) continue
    throw new TypeError(`coatcheck: remove the ${name} option: ${REFUSED.get(name) ?? `the options are ${known.toSorted().join(', ')}`}`)
  }
}

/**
 * @param {unknown} list
 * @returns {list is string[]}
 */
function isStrings(list) {
  return Array.isArray(list) && list.every((item) => typeof item === 'string')
}

/**
 * @param {string} name
 * @param {CookieOptions | ((request: any) => CookieOptions)} cookie
 * @param {true | 'auto'} secure The default. A test's client drops a Secure cookie that came by plain HTTP.
 * @returns {(request: unknown, isHTTPS: () => boolean) => CookieFormat}
 */
function formatsOf(name, cookie, secure) {
  /** @type {(options: CookieOptions, isHTTPS: boolean) => CookieFormat} */
  const formatOf = (options, isHTTPS) => new CookieFormat(name, { ...options, secure: options.secure ?? secure }, isHTTPS)
  if (typeof cookie === 'function') {
    new CookieFormat(name, {}, true) // checks the name
    return (request, isHTTPS) => formatOf(cookie(request), isHTTPS())
  }
  if (typeof cookie !== 'object') throw new TypeError('coatcheck: cookie must be an object, or a function of the request')
  const [plain, encrypted] = [false, true].map((isHTTPS) => formatOf(cookie, isHTTPS))
  if (plain.attributes === encrypted.attributes) return () => plain
  return (request, isHTTPS) => (isHTTPS() ? encrypted : plain)
}

/**
 * Checks the options, and fills in their defaults.
 * @param {Options<any> & {rolling: boolean, unset?: string}} options
 * @param {Framework} framework
 */
function settingsOf(options, framework) {
  checkNames(options, [...OPTIONS, ...framework.options])
  const { user = framework.passportUser, lastWins = [], trustedOrigins = [], unset, onError, saveUninitialized } = options
  const oldCookie = options.adopt ?? options.name ?? framework.oldCookie
  if (user !== false && typeof user !== 'function') throw new TypeError('coatcheck: user must be a function of the data, or false')
  if (oldCookie !== false && typeof oldCookie !== 'string') throw new TypeError("coatcheck: adopt must be the old cookie's name, or false")
  if (onError && typeof onError !== 'function') throw new TypeError('coatcheck: onError must be a function')
  if (unset && !['keep', 'destroy'].includes(unset)) throw new TypeError('coatcheck: unset must be keep or destroy')
  if (!isStrings(lastWins)) throw new TypeError("coatcheck: lastWins must be a list of keys, such as ['lastSeen']")
  if (!isStrings(trustedOrigins) || !trustedOrigins.every((origin) => ORIGIN.test(origin))) {
    throw new TypeError("coatcheck: trustedOrigins must be a list such as ['https://app.example'], with no path and no *")
  }
  const client = new Client(Object.fromEntries(Object.entries(options).filter(([name]) => CLIENT_OPTIONS.includes(name))))
  const members = framework.Session.prototype
  return {
    client,
    opener: new Opener(client.replicas, trustedOrigins),
    framework,
    formatFor: formatsOf(options.name ?? 'session', options.cookie ?? {}, options.embedded === 'memory' ? 'auto' : true),
    rolling: options.rolling,
    saveUninitialized,
    destroyIfUnset: unset === 'destroy',
    oldCookie,
    lastWins,
    hasUserOption: options.user !== undefined,
    /** @type {(data: Data) => string} */
    userOf: user ? (data) => idOf(user(data)) : () => '',
    /**
     * A stored key that would hide a member, such as `save` or `__proto__`, stays in the store and out of sight.
     * @type {(key: string) => boolean}
     */
    isData: (key) => key !== 'cookie' && !(key in members),
  }
}

module.exports = { settingsOf }
