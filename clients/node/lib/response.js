'use strict'

const { STATUS_CODES } = require('node:http')
const { CoatcheckError, hasCode } = require('./error.js')
const { withdrawAnswer } = require('./headers.js')

/** @import { ServerResponse } from 'node:http' */
/** @import { Tracker } from './tracker.js' */
/** @typedef {'writeHead' | 'flushHeaders' | 'write' | 'end'} Method */
/** @typedef {{method: Method, args: unknown[]}} Call */

/** How much a stream may write while it is held, before it is told to pause. */
const HELD_BYTES = 64 * 1024
const HEADER_METHODS = ['setHeader', 'setHeaders', 'appendHeader', 'removeHeader']

/**
 * Sets the headers among writeHead's arguments, which would otherwise overwrite ours.
 * @param {ServerResponse} res
 * @param {unknown[]} args
 * @returns {unknown[]} The other arguments.
 */
function applyHeaders(res, [status, ...rest]) {
  const message = typeof rest[0] === 'string' ? rest[0] : undefined
  const headers = message === undefined ? rest[1] ?? rest[0] : rest[1]
  if (Array.isArray(headers)) {
    const flat = Array.isArray(headers[0]) ? headers.flat() : headers
    for (let i = 0; i < flat.length; i += 2) res.removeHeader(flat[i])
    for (let i = 0; i < flat.length; i += 2) res.appendHeader(flat[i], flat[i + 1])
  } else if (headers) {
    for (const [name, value] of Object.entries(headers)) res.setHeader(name, value)
  }
  return message === undefined ? [status] : [status, message]
}

/**
 * Holds a response back while the session is saved: as it begins, and again as it ends.
 * If nothing has changed, each call passes straight through.
 */
class Gate {
  #res
  #tracker
  #report
  #original
  /** @type {Call[] | undefined} The app's calls, while they are held. */
  #held
  #heldBytes = 0
  #begun = false
  #ended = false
  /** Whether we are inside one of the original methods, which call one another. */
  #passing = false
  /** @type {unknown} Why the app's response was replaced, if it was. */
  #failure

  /**
   * @param {ServerResponse} res
   * @param {Tracker} tracker
   * @param {(error: unknown) => void} report
   */
  constructor(res, tracker, report) {
    this.#res = res
    this.#tracker = tracker
    this.#report = report
    this.#original = { writeHead: res.writeHead, flushHeaders: res.flushHeaders, write: res.write, end: res.end }
  }

  /** @returns {void} */
  install() {
    const res = this.#res
    res.writeHead = (/** @type {unknown[]} */ ...args) => {
      this.#intercept({ method: 'writeHead', args })
      return res
    }
    res.flushHeaders = () => {
      this.#intercept({ method: 'flushHeaders', args: [] })
    }
    res.write = (/** @type {unknown[]} */ ...args) => this.#intercept({ method: 'write', args })
    res.end = (/** @type {unknown[]} */ ...args) => {
      this.#intercept({ method: 'end', args })
      return res
    }
  }

  /**
   * @param {Call} call
   * @returns {boolean} Whether a stream may write more.
   */
  #intercept(call) {
    if (this.#passing) return this.#pass(call)
    const isBody = call.method === 'write' || call.method === 'end'
    // Node would emit an error that nobody hears, and so end the process.
    const isAfterEnd = this.#ended && isBody
    if (this.#failure || isAfterEnd) return this.#discard(call)

    const isCheckpoint = !this.#begun || (call.method === 'end' && !this.#ended)
    this.#begun = true
    this.#ended ||= call.method === 'end'
    if (!this.#held && isCheckpoint && this.#tracker.needsCommit()) {
      this.#held = []
      this.#heldBytes = 0
      this.#commit(call).catch((error) => this.#abort(error))
    }
    if (!this.#held) return this.#pass(call)

    // Some middleware writes the head again for as long as it sees none.
    if (call.method !== 'writeHead' || this.#held.length === 0) this.#held.push(call)
    const [chunk] = call.args
    if (typeof chunk === 'string' || chunk instanceof Uint8Array) this.#heldBytes += chunk.length
    return this.#heldBytes < HELD_BYTES
  }

  /**
   * @param {Call} call
   * @returns {boolean}
   */
  #pass({ method, args }) {
    const res = this.#res
    const wasPassing = this.#passing
    this.#passing = true
    try {
      if (method !== 'writeHead') return Reflect.apply(this.#original[method], res, args) !== false
      const rest = applyHeaders(res, args)
      this.#tracker.writeHeaders(res)
      Reflect.apply(this.#original.writeHead, res, rest)
      return true
    } catch (error) {
      // The app's error handler will answer instead.
      this.#begun = res.headersSent
      this.#ended = res.writableEnded
      throw error
    } finally {
      this.#passing = wasPassing
    }
  }

  /**
   * @param {Call} call
   * @returns {boolean}
   */
  #discard({ args }) {
    const callback = args.at(-1)
    if (typeof callback === 'function') process.nextTick(callback, this.#failure)
    return false
  }

  /**
   * Makes the response look as if it has begun, so that no error handler starts a second one, and keeps its head as it is.
   * A change to a header is reported and not thrown, or Express would close the connection before the first answer has gone.
   * @returns {() => void} Undoes that.
   */
  #freezeHead() {
    const res = this.#res
    const { statusCode, statusMessage } = res
    const own = ['headersSent', ...HEADER_METHODS].map((name) => ({ name, descriptor: Object.getOwnPropertyDescriptor(res, name) }))
    let isReported = false
    const ignore = () => {
      if (!isReported) this.#report(new CoatcheckError('headers_sent', 500, 'the app has set a header after it answered, and the first answer stands'))
      isReported = true
      return res
    }
    Object.defineProperty(res, 'headersSent', { configurable: true, value: true })
    for (const name of HEADER_METHODS) Reflect.set(res, name, ignore)
    return () => {
      for (const { name, descriptor } of own) {
        if (descriptor) Object.defineProperty(res, name, descriptor)
        else Reflect.deleteProperty(res, name)
      }
      Object.assign(res, { statusCode, statusMessage })
    }
  }

  /**
   * @param {Call} first
   * @returns {Promise<void>}
   */
  async #commit(first) {
    const res = this.#res
    const late = res.headersSent
    const status = first.method === 'writeHead' ? Number(first.args[0]) : res.statusCode
    const thaw = this.#freezeHead()
    try {
      await this.#tracker.commit(status)
      // The app may have changed more between its first write and its end.
      if (this.#ended && first.method !== 'end') await this.#tracker.commit(status)
    } catch (error) {
      this.#report(error)
      if (!hasCode(error, 'headers_sent')) this.#failure = error
    }
    thaw()
    const held = this.#held ?? []
    this.#held = undefined

    if (!this.#failure) {
      this.#replay(held)
      return
    }
    for (const call of held) this.#discard(call)
    if (late) res.destroy() // the only way left to say that it failed
    else this.#answerFailure()
  }

  /**
   * @param {Call[]} held
   * @returns {void}
   */
  #replay(held) {
    let hasRoom = true
    for (const call of held) hasRoom = this.#pass(call)
    if (hasRoom && !this.#ended && this.#heldBytes >= HELD_BYTES) this.#res.emit('drain')
  }

  /** @returns {void} */
  #answerFailure() {
    const res = this.#res
    const { status, headers } = this.#failure instanceof CoatcheckError ? this.#failure : { status: 500, headers: {} }
    withdrawAnswer(res)
    this.#pass({ method: 'writeHead', args: [status, STATUS_CODES[status], { ...headers, 'Content-Type': 'text/plain; charset=utf-8' }] })
    this.#pass({ method: 'end', args: [`${STATUS_CODES[status]}\n`] })
  }

  /**
   * A held call has thrown, and its caller is long gone.
   * @param {unknown} error
   * @returns {void}
   */
  #abort(error) {
    this.#failure = error
    this.#report(error)
    try {
      this.#answerFailure()
    } catch {
      this.#res.destroy() // its head has gone, or cannot
    }
  }
}

module.exports = { Gate }
