'use strict'

/** @import { CookieOptions } from '../index.js' */
/** @typedef {{seconds: number, slides?: 'request' | 'write' | 'never'}} Lifetime Zero seconds is until the browser closes. */

/** A browser may have cookies of one name for several paths and domains. The API takes this many. */
const MAX_VALUES = 4
const SAME_SITE = new Map([['lax', 'Lax'], ['strict', 'Strict'], ['none', 'None']])
const PRIORITY = new Map([['low', 'Low'], ['medium', 'Medium'], ['high', 'High']])
const ATTRIBUTES = /** @type {const} */ (['domain', 'httpOnly', 'partitioned', 'path', 'priority', 'sameSite', 'secure'])
const COOKIE_OPTIONS = [...ATTRIBUTES, 'expires', 'maxAge', 'originalMaxAge']

/**
 * Returns the value of each cookie with this name.
 * @param {string | undefined} header
 * @param {string} name
 * @returns {string[]}
 */
function cookieValues(header, name) {
  if (!header?.includes(name)) return []
  return header.split(';')
    .map((pair) => pair.replace(/^[ \t]+/, ''))
    .filter((pair) => pair.startsWith(`${name}=`))
    .map((pair) => pair.slice(name.length + 1).trim())
    .filter((value) => /^[!-~]{1,4096}$/.test(value))
    .slice(0, MAX_VALUES)
}

/**
 * @param {unknown} maxAge
 * @returns {number | null} Null means until the browser closes.
 */
function checkMaxAge(maxAge) {
  if (maxAge === null || maxAge === undefined || maxAge === false) return null
  if (maxAge instanceof Date) return checkMaxAge(maxAge.getTime() - Date.now())
  if (typeof maxAge !== 'number' || !Number.isFinite(maxAge)) throw new TypeError('coatcheck: cookie.maxAge must be a number of milliseconds')
  return maxAge
}

/**
 * @param {unknown} expires
 * @returns {Date | null}
 */
function checkExpires(expires) {
  if (!expires) return null
  if (!(expires instanceof Date) || Number.isNaN(expires.getTime())) throw new TypeError('coatcheck: cookie.expires must be a Date')
  return expires
}

/** The cookie's name and attributes for one kind of request. The defaults are the Go library's. */
class CookieFormat {
  httpOnly = true

  /**
   * @param {string} name
   * @param {CookieOptions} options
   * @param {boolean} isHTTPS
   */
  constructor(name, options, isHTTPS) {
    const { secure, domain, httpOnly = true, partitioned, priority } = options
    const sameSite = options.sameSite ?? 'lax'
    const bareName = name.replace(/^__(Host|Secure)-/, '')
    this.options = options
    /** @type {(more: CookieOptions) => CookieFormat} */
    this.with = (more) => new CookieFormat(name, { ...options, ...more }, isHTTPS)
    this.secure = secure === 'auto' ? isHTTPS : Boolean(secure ?? true)
    this.sameSite = sameSite
    if (sameSite === 'auto') this.sameSite = isHTTPS ? 'none' : 'lax'
    if (sameSite === 'none' && secure === 'auto' && !isHTTPS) this.sameSite = 'lax'
    this.domain = domain
    this.path = options.path || '/'
    this.partitioned = partitioned
    this.priority = priority
    const site = SAME_SITE.get(this.sameSite === true ? 'strict' : String(this.sameSite).toLowerCase())
    const rank = PRIORITY.get(String(priority).toLowerCase())

    const unknown = Object.keys(options).find((key) => !COOKIE_OPTIONS.includes(key))
    if (unknown) throw new TypeError(`coatcheck: remove cookie.${unknown}: the cookie's options are ${COOKIE_OPTIONS.join(', ')}`)
    if (!/^[\w!#$%&'*+.^`|~-]{1,64}$/.test(bareName)) throw new TypeError('coatcheck: name is not a valid name for a cookie')
    if (sameSite && !site) throw new TypeError('coatcheck: cookie.sameSite must be lax, strict, none, auto, true or false')
    if (site === 'None' && !this.secure) throw new TypeError("coatcheck: browsers drop a SameSite=None cookie that is not Secure: set cookie.secure to 'auto'")
    if (priority && !rank) throw new TypeError('coatcheck: cookie.priority must be low, medium or high')
    if (!/^\/[ -:<-~]*$/.test(this.path)) throw new TypeError('coatcheck: cookie.path must start with a slash, and have no semicolon')
    if (domain && !/^[\w.-]+$/.test(domain)) throw new TypeError('coatcheck: cookie.domain is not a domain')
    if (!httpOnly) throw new TypeError('coatcheck: remove cookie.httpOnly: the cookie is always HttpOnly')
    checkMaxAge(options.maxAge)
    checkMaxAge(options.originalMaxAge)
    checkExpires(options.expires)

    const prefix = !domain && this.path === '/' ? '__Host-' : '__Secure-'
    this.name = this.secure ? prefix + bareName : bareName
    this.attributes = [
      `Path=${this.path}`,
      domain && `Domain=${domain}`,
      'HttpOnly',
      this.secure && 'Secure',
      partitioned && 'Partitioned',
      rank && `Priority=${rank}`,
      site && `SameSite=${site}`,
    ].filter(Boolean).join('; ')
  }

  /**
   * @param {string} token
   * @param {number} seconds Zero means until the browser closes.
   * @returns {string}
   */
  set(token, seconds) {
    return `${this.name}=${token}; ${seconds > 0 ? `Max-Age=${seconds}; ` : ''}${this.attributes}`
  }

  /** @returns {string} */
  clear() {
    return `${this.name}=; Max-Age=0; ${this.attributes}`
  }
}

/** What the app sees as `req.session.cookie`. With no `originalMaxAge`, its end is a fixed date or the browser's closing. */
class Cookie {
  /** @type {number | null} */
  originalMaxAge = null
  /** @type {Date | null} */
  #expires = null
  #format

  /** @param {CookieFormat} format */
  constructor(format) {
    this.#format = format
  }

  // The server keeps a session's lifetime, but not its attributes, so a change to one would not last.
  static {
    for (const name of ATTRIBUTES) {
      Object.defineProperty(this.prototype, name, {
        /** @this {Cookie} */
        get() {
          return this.#format[name]
        },
        /** @this {Cookie} */
        set(value) {
          if (value === this.#format[name]) return
          throw new TypeError(`coatcheck: one session cannot have its own cookie.${name}: set it in the cookie option, which may be a function of the request`)
        },
      })
    }
  }

  /** @returns {number | null} */
  get maxAge() {
    return this.#expires && this.#expires.getTime() - Date.now()
  }

  set maxAge(milliseconds) {
    this.originalMaxAge = checkMaxAge(milliseconds)
    this.#expires = this.originalMaxAge === null ? null : new Date(Date.now() + this.originalMaxAge)
  }

  /** @returns {Date | null | false} */
  get expires() {
    return this.#expires
  }

  set expires(date) {
    this.#expires = checkExpires(date)
    this.originalMaxAge = this.lengthOfDate()
  }

  /**
   * The `originalMaxAge` that an assigned `expires` gives.
   * @returns {number | null}
   */
  lengthOfDate() {
    return null
  }

  /** @returns {object} */
  toJSON() {
    const attributes = ATTRIBUTES.map((name) => [name, this.#format[name]])
    return { originalMaxAge: this.originalMaxAge, expires: this.#expires, ...Object.fromEntries(attributes) }
  }

  /**
   * Shows a stored session's lifetime.
   * @param {Cookie} cookie
   * @param {Lifetime} lifetime
   * @param {number} secondsLeft
   * @returns {void}
   */
  static show(cookie, { seconds, slides }, secondsLeft) {
    cookie.#expires = seconds > 0 ? new Date(Date.now() + secondsLeft * 1000) : null
    cookie.originalMaxAge = seconds > 0 && slides !== 'never' ? Math.round(seconds * 1000) : null
  }

  /**
   * Returns text that changes when the app asks for another lifetime, and not as time passes.
   * @param {Cookie} cookie
   * @returns {string}
   */
  static term(cookie) {
    return cookie.originalMaxAge === null ? `until ${cookie.#expires?.getTime()}` : `for ${cookie.originalMaxAge}`
  }

  /**
   * @param {Cookie} cookie
   * @param {boolean} rolling
   * @returns {Lifetime | undefined} Undefined if it has expired.
   */
  static lifetime(cookie, rolling) {
    const length = checkMaxAge(cookie.originalMaxAge)
    const milliseconds = length ?? cookie.maxAge
    if (milliseconds === null) return { seconds: 0 }
    if (milliseconds <= 0) return undefined
    if (length === null) return { seconds: milliseconds / 1000, slides: 'never' }
    return { seconds: milliseconds / 1000, slides: rolling ? 'request' : 'write' }
  }
}

/** In express-session, the later of `maxAge` and `expires` counts, and a date slides as a length does. */
class ExpressCookie extends Cookie {
  /** @param {CookieFormat} format */
  constructor(format) {
    super(format)
    const { options } = format
    for (const key of Object.keys(options)) {
      if (key === 'maxAge' || key === 'expires') Reflect.set(this, key, options[key])
    }
    this.originalMaxAge = options.originalMaxAge ?? this.originalMaxAge
  }

  /** @returns {number | null} */
  lengthOfDate() {
    return this.maxAge
  }
}

/** In `@fastify/session`, `maxAge` counts unless it is zero, and a date is fixed. */
class FastifyCookie extends Cookie {
  /** @param {CookieFormat} format */
  constructor(format) {
    super(format)
    const { originalMaxAge, maxAge = originalMaxAge, expires } = format.options
    if (maxAge) this.maxAge = maxAge
    else if (expires) this.expires = expires
  }
}

module.exports = { COOKIE_OPTIONS, Cookie, CookieFormat, ExpressCookie, FastifyCookie, cookieValues }
