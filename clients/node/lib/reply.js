'use strict'

const { Readable } = require('node:stream')
const { setImmediate: nextTurn } = require('node:timers/promises')
const { CoatcheckError } = require('./error.js')
const { withdrawAnswer } = require('./headers.js')

/** @import { FastifyReply } from 'fastify' */
/** @import { Headers } from './headers.js' */
/** @import { Tracker } from './tracker.js' */

/** Holds a Fastify reply back while the session is saved. */
class ReplyGate {
  #reply
  #tracker
  #report
  /** @type {Headers} */
  #headers
  #holding = false

  /**
   * @param {FastifyReply} reply
   * @param {Tracker} tracker
   * @param {(error: unknown) => void} report
   */
  constructor(reply, tracker, report) {
    this.#reply = reply
    this.#tracker = tracker
    this.#report = report
    this.#headers = {
      getHeader: (name) => reply.getHeader(name),
      getHeaders: () => reply.getHeaders(),
      setHeader: (name, value) => reply.header(name, value),
      removeHeader: (name) => reply.removeHeader(name),
    }
  }

  /** @returns {boolean} */
  canSetCookie() {
    if (this.#reply.raw.headersSent) return false
    return this.#holding || !this.#reply.sent // a hijacked reply counts as sent
  }

  /**
   * @param {unknown} payload
   * @param {(error?: any) => void} done
   * @returns {void}
   */
  onSend(payload, done) {
    if (this.#holding) return // a second answer, which was already on its way here
    if (!this.#tracker.needsCommit()) {
      this.#tracker.writeHeaders(this.#headers)
      done()
      return
    }
    this.#commit(payload, done).catch((error) => {
      this.#reply.raw.destroy()
      this.#report(error)
    })
  }

  /**
   * Makes the reply count as sent, so that Fastify runs no more hooks, no handler and no second `send`.
   * @returns {() => void} Undoes that, and what the app has done to the reply meanwhile.
   */
  #hold() {
    const reply = this.#reply
    const { statusCode } = reply
    const headers = Object.entries(reply.getHeaders()).map(([name, value]) => ({ name, value: Array.isArray(value) ? [...value] : value }))
    this.#holding = true
    Object.defineProperty(reply, 'sent', { configurable: true, value: true })
    reply.raw.on('error', this.#report) // such as a write after the end, which Fastify hears once it is sending a stream
    reply.hijack = () => reply // too late, and it would silence the error handler
    return () => {
      this.#holding = false
      Reflect.deleteProperty(reply, 'sent')
      Reflect.deleteProperty(reply, 'hijack')
      if (reply.raw.headersSent) return
      for (const name of Object.keys(reply.getHeaders())) reply.removeHeader(name)
      for (const { name, value } of headers) reply.header(name, value)
      reply.code(statusCode)
    }
  }

  /**
   * @param {unknown} payload
   * @param {(error?: any) => void} done
   * @returns {Promise<void>}
   */
  async #commit(payload, done) {
    const reply = this.#reply
    const release = this.#hold()
    const failure = await this.#tracker.commit(reply.statusCode).catch((error) => error)
    await nextTurn() // the hook or handler that has answered must first be seen to have done so
    release()
    if (failure) this.#report(failure)
    if (reply.raw.writableEnded) return // the app has gone on to answer by itself

    if (failure) {
      withdrawAnswer(this.#headers)
      if (payload instanceof Readable) payload.destroy()
      reply.code(failure instanceof CoatcheckError ? failure.status : 500)
      done(failure) // Fastify sends its error handler's answer through onSend again
      return
    }
    try {
      this.#tracker.writeHeaders(this.#headers)
      done()
    } catch (error) {
      done(error) // as Fastify does when a hook that has not waited throws
    }
  }
}

module.exports = { ReplyGate }
