'use strict'

// One method for each route of the private API. index.d.ts describes them.

const { hasCode } = require('./error.js')
const { Replicas } = require('./replicas.js')

/** @import { OutgoingHttpHeaders } from 'node:http' */
/** @import * as api from '../index.js' */

const CLIENT_OPTIONS = ['config', 'embedded', 'secret', 'timeout', 'tls', 'token', 'url']

/**
 * Refuses what is no name, or `revokeAll(undefined)` would report success for a user called "undefined".
 * @param {unknown} name
 * @returns {string}
 */
function nameOf(name) {
  const isName = typeof name === 'string' ? name !== '' : Number.isFinite(name)
  if (!isName) throw new TypeError("coatcheck: an id or a provider's name must be a number, or a string that is not empty")
  return String(name)
}

/**
 * @param {api.User} user
 * @param {...string} rest
 * @returns {string}
 */
function userPath(user, ...rest) {
  return `/v1/users/${[user, ...rest].map((name) => encodeURIComponent(nameOf(name)).replaceAll('.', '%2E')).join('/')}`
}

/**
 * @param {string} path
 * @param {object} query
 * @returns {string}
 */
function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined)
  return `${path}?${new URLSearchParams(given)}`
}

/**
 * Sends all of the options, so that the server refuses a misspelt one, which would reach the usual account.
 * @param {string} path
 * @param {api.AccountOption} [options]
 * @returns {string}
 */
function forAccount(path, options) {
  return withQuery(path, { ...options, account: options?.account ?? undefined })
}

/**
 * A token comes from a browser, so one that no header can hold is a guest's, and no error.
 * @param {string | undefined} token
 * @returns {OutgoingHttpHeaders}
 */
function tokenHeader(token) {
  return /^[!-~]{1,4096}$/.test(token ?? '') ? { 'Session-Token': token } : {}
}

/**
 * @param {string | undefined} etag
 * @returns {OutgoingHttpHeaders}
 */
function ifMatch(etag) {
  return etag === undefined ? {} : { 'If-Match': etag }
}

/**
 * Returns the provider's token reply, which Passport takes apart.
 * @param {api.Tokens} tokens
 * @returns {object}
 */
function replyOf(tokens) {
  if (typeof tokens !== 'object' || tokens === null) {
    throw new TypeError("coatcheck: tokens must be the provider's token reply, or Passport's { accessToken, refreshToken, params }")
  }
  const { accessToken, refreshToken, params, ...rest } = /** @type {Record<string, any>} */ (tokens)
  const reply = { ...rest, ...params }
  return { ...reply, access_token: accessToken ?? reply.access_token, refresh_token: refreshToken ?? reply.refresh_token }
}

class Client {
  /** @param {api.ClientOptions} [options] */
  constructor(options = {}) {
    const unknown = Object.keys(options).find((name) => !CLIENT_OPTIONS.includes(name))
    if (unknown) throw new TypeError(`coatcheck: remove the ${unknown} option: a client's options are ${CLIENT_OPTIONS.join(', ')}`)
    this.replicas = new Replicas(options)
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {object} [body]
   * @param {OutgoingHttpHeaders} [headers]
   * @returns {Promise<any>}
   */
  async #call(method, path, body, headers) {
    const text = await this.replicas.send({ method, path, headers, body: body && JSON.stringify(body) })
    return text ? JSON.parse(text) : undefined
  }

  /** @type {api.Client['readSession']} */
  async readSession(token, { passive } = {}) {
    try {
      return await this.#call('GET', withQuery('/v1/session', { passive }), undefined, tokenHeader(token))
    } catch (error) {
      if (hasCode(error, 'no_session')) return undefined
      throw error
    }
  }

  /** @type {api.Client['signIn']} */
  async signIn(user, { token, ...fields } = {}) {
    return this.#call('POST', '/v1/session', { ...fields, user: user === null ? null : nameOf(user) }, tokenHeader(token))
  }

  /** @type {api.Client['changeSession']} */
  async changeSession(token, { etag, ...patch }) {
    return this.#call('PATCH', '/v1/session', patch, { ...tokenHeader(token), ...ifMatch(etag) })
  }

  /** @type {api.Client['renewSession']} */
  async renewSession(token) {
    return this.#call('POST', '/v1/session/renew', undefined, tokenHeader(token))
  }

  /** @type {api.Client['signOut']} */
  async signOut(token) {
    await this.#call('DELETE', '/v1/session', undefined, tokenHeader(token))
  }

  /** @type {api.Client['listSessions']} */
  async listSessions(user) {
    return (await this.#call('GET', userPath(user, 'sessions'))).sessions
  }

  /** @type {api.Client['readSessionById']} */
  async readSessionById(user, id) {
    return this.#call('GET', userPath(user, 'sessions', id))
  }

  /** @type {api.Client['changeSessionById']} */
  async changeSessionById(user, id, patch) {
    return this.#call('PATCH', userPath(user, 'sessions', id), patch)
  }

  /** @type {api.Client['revoke']} */
  async revoke(user, id) {
    await this.#call('DELETE', userPath(user, 'sessions', id))
  }

  /** @type {api.Client['revokeAll']} */
  async revokeAll(user) {
    await this.#call('DELETE', userPath(user, 'sessions'))
  }

  /** @type {api.Client['createPass']} */
  async createPass(user, id, options) {
    return this.#call('POST', userPath(user, 'sessions', id, 'passes'), options)
  }

  /** @type {api.Client['listPasses']} */
  async listPasses(user, id) {
    return (await this.#call('GET', userPath(user, 'sessions', id, 'passes'))).passes
  }

  /** @type {api.Client['revokePass']} */
  async revokePass(user, id, passId) {
    await this.#call('DELETE', userPath(user, 'sessions', id, 'passes', passId))
  }

  /** @type {api.Client['storeConnection']} */
  async storeConnection(user, provider, tokens, options) {
    const { account, ...fields } = options ?? {}
    await this.#call('PUT', forAccount(userPath(user, 'tokens', provider), { account }), { ...fields, reply: replyOf(tokens) })
  }

  /** @type {api.Client['changeConnection']} */
  async changeConnection(user, provider, { account, ...fields }) {
    await this.#call('PATCH', forAccount(userPath(user, 'tokens', provider), { account }), fields)
  }

  /** @type {api.Client['link']} */
  async link(provider, { account, ...options } = {}) {
    // A user who is undefined would make a link that anyone may confirm.
    const user = 'user' in options ? nameOf(options.user) : undefined
    return this.#call('POST', forAccount('/v1/connect', { account }), { ...options, provider, user })
  }

  /** @type {api.Client['confirm']} */
  async confirm(code, user) {
    return this.#call('POST', '/v1/connect/confirm', { code, user: user === null ? undefined : nameOf(user) })
  }

  /** @type {api.Client['listConnections']} */
  async listConnections(user) {
    return (await this.#call('GET', userPath(user, 'tokens'))).connections
  }

  /** @type {api.Client['disconnect']} */
  async disconnect(user, provider, options) {
    await this.#call('DELETE', forAccount(userPath(user, 'tokens', provider), options))
  }

  /** @type {api.Client['accessToken']} */
  async accessToken(user, provider, options) {
    return this.#call('GET', forAccount(userPath(user, 'tokens', provider), options))
  }

  /** @type {api.Client['refreshToken']} */
  async refreshToken(user, provider, rejected, options) {
    return this.#call('POST', forAccount(userPath(user, 'tokens', provider, 'refresh'), options), { rejected })
  }

  /** @type {api.Client['listUsers']} */
  async listUsers(query = {}) {
    return this.#call('GET', withQuery('/v1/users', query))
  }

  /** @type {api.Client['listAllConnections']} */
  async listAllConnections(query = {}) {
    return this.#call('GET', withQuery('/v1/connections', query))
  }

  /** @type {api.Client['revokeMany']} */
  async revokeMany(whose) {
    return (await this.#call('DELETE', withQuery('/v1/sessions', whose))).sessions
  }

  /** @type {api.Client['eraseUser']} */
  async eraseUser(user) {
    return this.#call('DELETE', userPath(user))
  }

  /** @returns {void} */
  close() {
    this.replicas.close()
  }
}

module.exports = { CLIENT_OPTIONS, Client, forAccount, nameOf, replyOf }
