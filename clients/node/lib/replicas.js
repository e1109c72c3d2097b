'use strict'

const http = require('node:http')
const https = require('node:https')
const { setTimeout: sleep } = require('node:timers/promises')
const { urlToHttpOptions } = require('node:url')
const { embeddingOf, reachChild } = require('./embedded.js')
const { CoatcheckError, errorOfAnswer, hasCode } = require('./error.js')
const { adminToken } = require('./token.js')

/** @import { ClientOptions } from '../index.js' */

/** The server hangs up on a longer body, which would look like an outage. */
const MAX_BODY_BYTES = 1024 * 1024
/** Far above the sessions of one call. */
const MAX_ANSWER_LENGTH = 64 * 1024 * 1024
/** Shorter than the server's own, so that it never closes a connection that we are about to use. */
const IDLE_MS = 15_000
/** How long a replica that has failed is tried last. */
const AVOID_MS = 2000
/** How long a server may take to restart, unseen. */
const RESTART_MS = 1200
const FIRST_PAUSE_MS = 20
/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1
const CONNECT_CALLS = ['connect', 'getaddrinfo']

/**
 * @param {string} address
 * @returns {http.RequestOptions}
 */
function targetOf(address) {
  if (address.startsWith('unix:')) return { protocol: 'http:', socketPath: address.slice('unix:'.length), path: '' }
  if (!/^https?:\/\//.test(address) || !URL.canParse(address)) {
    throw new TypeError('coatcheck: url must be a URL that starts with http://, https:// or unix:')
  }
  const url = new URL(address)
  const { protocol, hostname, port } = urlToHttpOptions(url)
  return { protocol, hostname, port, path: url.pathname.replace(/\/$/, '') }
}

/** One private listener. */
class Replica {
  avoidUntil = 0
  #target
  #agent
  #headers
  #timeout

  /**
   * @param {http.RequestOptions} target
   * @param {string} token
   * @param {{tls: ClientOptions['tls'], timeout: number}} options
   */
  constructor(target, token, { tls, timeout }) {
    this.#timeout = timeout
    this.#target = target
    this.#headers = { Authorization: `Bearer ${token}`, 'Content-Type': 'application/json' }
    const pooling = { keepAlive: true, timeout: IDLE_MS }
    this.#agent = this.#target.protocol === 'https:' ? new https.Agent({ ...tls, ...pooling }) : new http.Agent(pooling)
  }

  /**
   * @param {{method: string, path: string, body?: string, headers?: http.OutgoingHttpHeaders}} call
   * @param {(line: string) => void} [onLine] Takes each line of a success as it arrives.
   * @returns {Promise<string>} What is left of a success.
   */
  send({ method, path, body, headers }, onLine) {
    return new Promise((resolve, reject) => {
      if (body && Buffer.byteLength(body) > MAX_BODY_BYTES) throw new CoatcheckError('too_large', 413, 'the change is over 1 MiB')
      const request = http.request({
        ...this.#target, agent: this.#agent, method, path: this.#target.path + path, headers: { ...this.#headers, ...headers },
      })
      /** @type {(cause: unknown) => void} */
      const fail = (cause) => {
        reject(new CoatcheckError('unavailable', 503, 'the private API did not answer', { cause }))
        request.destroy()
      }
      const timer = setTimeout(() => fail(new Error('the time is up')), this.#timeout)
      request.on('close', () => clearTimeout(timer)).on('error', fail)
      request.on('response', (response) => {
        const isSuccess = Number(response.statusCode) < 300
        let text = ''
        response.setEncoding('utf8').on('error', fail)
        response.on('data', (chunk) => {
          try {
            text += chunk
            if (text.length > MAX_ANSWER_LENGTH) throw new Error('the answer is too large')
            if (!isSuccess || !onLine) return
            const lines = text.split('\n')
            text = lines.pop() ?? ''
            for (const line of lines) onLine(line)
          } catch (error) {
            fail(error)
          }
        })
        response.on('end', () => (isSuccess ? resolve(text) : reject(errorOfAnswer(response, text))))
      })
      request.end(body)
    })
  }

  /** @returns {void} */
  close() {
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy()
  }
}

/**
 * Whether a call failed before any of it was sent.
 * @param {unknown} cause
 * @returns {boolean}
 */
function neverConnected(cause) {
  if (cause instanceof AggregateError) return cause.errors.every(neverConnected)
  return cause instanceof Error && 'syscall' in cause && CONNECT_CALLS.includes(String(cause.syscall))
}

/**
 * @param {unknown} cause
 * @returns {boolean}
 */
function wasHungUpOn(cause) {
  return cause instanceof Error && 'code' in cause && ['ECONNRESET', 'EPIPE'].includes(String(cause.code))
}

/** Chooses among the replicas, and decides when a call is made again. */
class Replicas {
  /** @type {Replica[]} */
  #all = []
  #turn = 0
  #options
  #embedding
  /** The socket of the child that was last reached. */
  #socket = ''
  /** @type {http.RequestOptions[]} */
  #targets = []
  #token
  #env

  /** @param {ClientOptions} options */
  constructor(options) {
    const { COATCHECK_URL, COATCHECK_ADMIN_TOKEN, COATCHECK_ADMIN_TOKEN_FILE } = process.env
    const { url = COATCHECK_URL || 'http://127.0.0.1:4181', tls, token } = options
    const timeout = Number(options.timeout ?? 10_000)
    if (!(timeout >= 1 && timeout <= LONGEST_TIMER_MS)) throw new TypeError('coatcheck: timeout must be a number of milliseconds, such as 5000')
    this.#options = { tls, timeout }
    this.#token = token
    this.#env = { COATCHECK_ADMIN_TOKEN, COATCHECK_ADMIN_TOKEN_FILE }
    this.#embedding = embeddingOf(options)
    if (this.#embedding) return
    const addresses = typeof url === 'string' ? url.split(',') : url
    if (addresses.length === 0) throw new TypeError('coatcheck: url is an empty list')
    this.#targets = addresses.map((address) => targetOf(address.trim()))
  }

  /**
   * Tries each replica, and goes round again for a moment if one may be restarting.
   * A call that is not repeatable is made again only if no server can have seen it.
   * @template T
   * @param {{repeatable: boolean}} kind
   * @param {(replica: Replica) => Promise<T>} call
   * @returns {Promise<T>}
   */
  async attempt({ repeatable }, call) {
    const deadline = performance.now() + RESTART_MS
    for (let pause = FIRST_PAUSE_MS; ; pause *= 2) {
      let failure
      let mayBeRestarting = false
      for (const replica of this.#inOrder(await this.#find())) {
        try {
          return await call(replica)
        } catch (error) {
          if (!hasCode(error, 'unavailable')) throw error
          replica.avoidUntil = performance.now() + AVOID_MS
          const unsent = neverConnected(error.cause)
          if (!repeatable && !unsent) throw error
          mayBeRestarting ||= unsent || wasHungUpOn(error.cause)
          failure = error
        }
      }
      const left = deadline - performance.now()
      if (!mayBeRestarting || left <= 0) throw failure
      await sleep(Math.min(pause, left))
    }
  }

  /**
   * @param {Parameters<Replica['send']>[0]} call
   * @returns {Promise<string>}
   */
  send(call) {
    return this.attempt({ repeatable: ['GET', 'DELETE'].includes(call.method) }, (replica) => replica.send(call))
  }

  /**
   * Until the first call, a client needs no token and starts no child.
   * @returns {Promise<Replica[]>}
   */
  async #find() {
    if (this.#embedding) {
      const { socket, token } = await reachChild(this.#embedding)
      if (socket !== this.#socket) this.#all = [new Replica(targetOf(`unix:${socket}`), token, this.#options)]
      this.#socket = socket
    } else if (this.#all.length === 0) {
      const token = adminToken(this.#token, this.#env)
      this.#all = this.#targets.map((target) => new Replica(target, token, this.#options))
    }
    return this.#all
  }

  /**
   * @param {Replica[]} all
   * @returns {Replica[]}
   */
  #inOrder(all) {
    if (all.length === 1) return all
    this.#turn = (this.#turn + 1) % all.length
    const now = performance.now()
    const rotated = [...all.slice(this.#turn), ...all.slice(0, this.#turn)]
    return rotated.sort((a, b) => Number(a.avoidUntil > now) - Number(b.avoidUntil > now))
  }

  /** @returns {void} */
  close() {
    for (const replica of this.#all) replica.close()
  }
}

module.exports = { MAX_BODY_BYTES, Replica, Replicas }
