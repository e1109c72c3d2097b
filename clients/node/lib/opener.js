'use strict'

const { CoatcheckError, errorOfProblem } = require('./error.js')
const { MAX_BODY_BYTES } = require('./replicas.js')

/** @import { Stored } from './remote.js' */
/** @import { Replica, Replicas } from './replicas.js' */

/**
 * @typedef {object} Read
 * @property {string} visit As JSON.
 * @property {(stored: Stored | undefined) => void} resolve
 * @property {(error: unknown) => void} reject
 */

const MAX_VISITS = 128

/** Sends the reads of one turn of the event loop as one call. */
class Opener {
  #replicas
  #head
  /** @type {Set<Read> | undefined} The batch that has yet to go. */
  #batch
  #bytes = 0

  /**
   * @param {Replicas} replicas
   * @param {string[]} trustedOrigins
   */
  constructor(replicas, trustedOrigins) {
    this.#replicas = replicas
    this.#head = `{"trusted_origins":${JSON.stringify(trustedOrigins)},"visits":[`
  }

  /**
   * @param {object} details A visit, in the API's words.
   * @returns {Promise<Stored | undefined>} Undefined for a guest with nothing stored.
   */
  open(details) {
    const visit = JSON.stringify(details)
    return new Promise((resolve, reject) => this.#batchWithRoom(Buffer.byteLength(visit) + ','.length).add({ visit, resolve, reject }))
  }

  /**
   * @param {number} bytes
   * @returns {Set<Read>}
   */
  #batchWithRoom(bytes) {
    this.#bytes += bytes
    if (this.#batch && this.#batch.size < MAX_VISITS && this.#bytes <= MAX_BODY_BYTES) return this.#batch

    /** @type {Set<Read>} */
    const batch = new Set()
    this.#batch = batch
    this.#bytes = Buffer.byteLength(this.#head) + bytes + ']}'.length
    setImmediate(() => {
      if (this.#batch === batch) this.#batch = undefined
      this.#replicas.attempt({ repeatable: true }, (replica) => this.#ask(replica, batch)).catch((error) => {
        for (const read of batch) read.reject(error)
      })
    })
    return batch
  }

  /**
   * Takes each read out of the batch as it is answered. Those that meet an outage stay, for the next replica.
   * @param {Replica} replica
   * @param {Set<Read>} batch
   * @returns {Promise<void>}
   */
  async #ask(replica, batch) {
    const reads = [...batch]
    const body = `${this.#head}${reads.map((read) => read.visit).join(',')}]}`
    /** @type {CoatcheckError | undefined} */
    let outage
    await replica.send({ method: 'POST', path: '/v1/session/open', body }, (line) => {
      const { index, session, problem } = JSON.parse(line)
      const error = problem && errorOfProblem(problem)
      if (error?.code === 'unavailable') {
        outage = error
        return
      }
      batch.delete(reads[index])
      if (error) reads[index].reject(error)
      else reads[index].resolve(session)
    })
    if (batch.size > 0) throw outage ?? new CoatcheckError('unavailable', 503, 'the private API left a session out of its answer')
  }
}

module.exports = { Opener }
