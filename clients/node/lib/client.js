'use strict'

const { Replicas } = require('./replicas.js')

/** @import { AccessToken, ClientOptions } from '../index.js' */

const CLIENT_OPTIONS = ['timeout', 'tls', 'token', 'url']

/**
 * @param {string} user
 * @param {...string} rest
 * @returns {string}
 */
function userPath(user, ...rest) {
  return `/v1/users/${[user, ...rest].map(pathSegment).join('/')}`
}

/**
 * Refuses what is no name, or `revokeAll(undefined)` would report success for a user called "undefined".
 * @param {unknown} name
 * @returns {string}
 */
function pathSegment(name) {
  const isName = typeof name === 'string' ? name !== '' : Number.isFinite(name)
  if (!isName) throw new TypeError("coatcheck: a user's id or a provider's name must be a number, or a string that is not empty")
  return encodeURIComponent(String(name)).replaceAll('.', '%2E')
}

class Client {
  /** @param {ClientOptions} [options] */
  constructor(options = {}) {
    const unknown = Object.keys(options).find((name) => !CLIENT_OPTIONS.includes(name))
    if (unknown) throw new TypeError(`coatcheck: remove the ${unknown} option: a client's options are ${CLIENT_OPTIONS.join(', ')}`)
    this.replicas = new Replicas(options)
  }

  /**
   * @param {string} user
   * @param {string} provider
   * @returns {Promise<AccessToken>}
   */
  async accessToken(user, provider) {
    return JSON.parse(await this.replicas.send({ method: 'GET', path: userPath(user, 'tokens', provider) }))
  }

  /**
   * @param {string} user
   * @param {string} provider
   * @param {string} rejected
   * @returns {Promise<AccessToken>}
   */
  async refreshToken(user, provider, rejected) {
    const path = userPath(user, 'tokens', provider, 'refresh')
    return JSON.parse(await this.replicas.send({ method: 'POST', path, body: JSON.stringify({ rejected }) }))
  }

  /**
   * @param {string} user
   * @returns {Promise<void>}
   */
  async revokeAll(user) {
    await this.replicas.send({ method: 'DELETE', path: userPath(user, 'sessions') })
  }

  /** @returns {void} */
  close() {
    this.replicas.close()
  }
}

module.exports = { CLIENT_OPTIONS, Client }
