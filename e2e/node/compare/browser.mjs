// A browser, as far as cookies go: RFC 6265, with the prefixes and the rules for Secure of its successor.
import http from 'node:http'

export const HOST = 'www.shop.test'
const LONGEST_LIFE = 400 * 86400_000

function parseCookie(line, requestPath) {
  const [[name, value], ...rest] = line.split(';').map((part) => part.trim().split(/=(.*)/s))
  const given = Object.fromEntries(rest.map(([key, text]) => [key.toLowerCase(), text ?? true]))
  let expires = null
  if (given.expires) expires = Date.parse(given.expires)
  if (given['max-age']) expires = Date.now() + given['max-age'] * 1000
  if (expires !== null) expires = Math.min(expires, Date.now() + LONGEST_LIFE)
  return {
    name,
    value,
    expires,
    path: given.path ?? (requestPath.replace(/\/[^/]*$/, '') || '/'),
    domain: given.domain?.replace(/^\./, '') ?? null,
    secure: 'secure' in given,
    httpOnly: 'httponly' in given,
    partitioned: 'partitioned' in given,
    sameSite: given.samesite?.toLowerCase() ?? null,
    priority: given.priority?.toLowerCase() ?? null,
  }
}

function isAcceptable(cookie, https) {
  const needsSecure = /^__(Host|Secure)-/.test(cookie.name) || cookie.sameSite === 'none' || cookie.partitioned
  if (needsSecure && !cookie.secure) return false
  if (cookie.secure && !https) return false
  if (cookie.name.startsWith('__Host-')) return cookie.path === '/' && cookie.domain === null
  return cookie.domain === null || `.${HOST}`.endsWith(`.${cookie.domain}`)
}

const isUnder = (path, folder) => path === folder || path.startsWith(folder.replace(/\/?$/, '/'))

export class Browser {
  #jar = new Map()

  /** HTTPS is what a proxy in front would report. */
  constructor(site, https = true) {
    this.site = site
    this.https = https
  }

  get cookies() {
    return [...this.#jar.values()].filter(({ expires }) => expires === null || expires > Date.now())
  }

  /** The session's cookie, if there is one. */
  get cookie() {
    return this.cookies.find(({ name }) => !/csrf|theme/.test(name))
  }

  /** How many minutes the session's cookie has left. */
  get life() {
    if (!this.cookie) return 'no cookie'
    if (this.cookie.expires === null) return 'until it closes'
    return Math.round((this.cookie.expires - Date.now()) / 60_000)
  }

  /** Another browser with today's cookies, which never expire there. */
  copy() {
    const other = new Browser(this.site, this.https)
    for (const [key, cookie] of this.#jar) other.#jar.set(key, { ...cookie, expires: null })
    return other
  }

  restart() {
    for (const [key, { expires }] of this.#jar) if (expires === null) this.#jar.delete(key)
  }

  keep(line, path = '/') {
    const cookie = parseCookie(line, path)
    if (isAcceptable(cookie, this.https)) this.#jar.set([cookie.name, cookie.domain, cookie.path].join(), cookie)
  }

  headers(path = '/') {
    const sent = this.cookies.filter((cookie) => isUnder(path, cookie.path)).filter((cookie) => this.https || !cookie.secure)
    sent.sort((a, b) => b.path.length - a.path.length)
    return {
      host: HOST,
      'x-forwarded-proto': this.https ? 'https' : 'http',
      ...(sent.length > 0 && { cookie: sent.map(({ name, value }) => `${name}=${value}`).join('; ') }),
    }
  }

  /** Has the app answer a request with `handler`, whose result comes back as `value`. */
  async send(method, handler, { path = '/', headers, form, signal } = {}) {
    const body = form && new URLSearchParams(form).toString()
    const response = await new Promise((resolve, reject) => {
      const all = { ...this.headers(path), 'x-handler': this.site.handlers.push(handler) - 1, ...headers }
      if (form) all['content-type'] = 'application/x-www-form-urlencoded'
      const options = { host: '127.0.0.1', port: this.site.port, agent: false, method, path, headers: all, signal }
      http.request(options, resolve).on('error', reject).end(body)
    })
    for (const line of response.headers['set-cookie'] ?? []) this.keep(line, path)
    const text = Buffer.concat(await response.toArray()).toString()
    const value = text.startsWith('{') ? JSON.parse(text).value : text
    return { status: response.statusCode, headers: response.headers, value }
  }

  /** Gives the handler's result, or else the status. */
  async #outcome(method, handler, options) {
    const { status, value } = await this.send(method, handler, options)
    return status === 200 ? value : status
  }

  get(handler, options) {
    return this.#outcome('GET', handler, options)
  }

  post(handler, options) {
    return this.#outcome('POST', handler, options)
  }

  set(data, options) {
    return this.post((req) => void Object.assign(req.session, data), options)
  }

  /** The session's data, as the next request finds it. */
  data(options) {
    return this.get((req) => dataOf(req.session), options)
  }

  /** Starts a request, and returns once it has its session. `finish` lets the handler run. */
  async slowly(method, handler) {
    let arrive, release
    const arrived = new Promise((resolve) => (arrive = resolve))
    const released = new Promise((resolve) => (release = resolve))
    const outcome = this.#outcome(method, async (...args) => {
      arrive()
      await released
      return handler(...args)
    })
    await Promise.race([arrived, outcome])
    return function finish() {
      release()
      return outcome
    }
  }
}

export function dataOf(session) {
  const entries = Object.entries(session ?? {}).filter(([key]) => !['cookie', '__fastifySessionMetadata'].includes(key))
  return JSON.parse(JSON.stringify(Object.fromEntries(entries)))
}
