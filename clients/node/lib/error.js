'use strict'

/** @import { IncomingMessage } from 'node:http' */
/** @typedef {{error: string, message: string, app_status: number, retry_after?: number, keep_response?: boolean}} Problem */

/** What to do about the problems that come of a wrong setting. */
const CURES = new Map([
  ['unauthorized', "the admin token is not accepted: give the app the server's COATCHECK_ADMIN_TOKEN, and the address of its --admin-listen"],
  ['not_found', 'the server has no such route: url or COATCHECK_URL must be the address of its --admin-listen'],
])

/** Express and Fastify answer with an error's status and headers. */
class CoatcheckError extends Error {
  /**
   * @param {string} code
   * @param {number} status
   * @param {string} message
   * @param {{cause?: unknown, retryAfter?: string | number, keepsResponse?: boolean}} [details]
   */
  constructor(code, status, message, { cause, retryAfter = 1, keepsResponse = false } = {}) {
    super(`coatcheck: ${message}`, cause === undefined ? undefined : { cause })
    this.name = 'CoatcheckError'
    this.code = code
    this.status = status
    this.statusCode = status
    /** @type {Record<string, string>} */
    this.headers = status === 503 ? { 'Retry-After': String(retryAfter) } : {}
    /** Whether the app's own response is still good. */
    this.keepsResponse = keepsResponse
  }
}

/**
 * @param {Problem} problem
 * @returns {CoatcheckError}
 */
function errorOfProblem({ error, message, app_status: status = 500, retry_after: retryAfter, keep_response: keepsResponse }) {
  return new CoatcheckError(error, status, CURES.get(error) ?? message, { retryAfter, keepsResponse })
}

/**
 * @param {IncomingMessage} response
 * @param {string} text
 * @returns {CoatcheckError}
 */
function errorOfAnswer({ statusCode, headers }, text) {
  try {
    const problem = JSON.parse(text)
    if (problem.app_status || CURES.has(problem.error)) return errorOfProblem(problem)
  } catch {
    // Something in between has answered, and its status is all that we know.
  }
  return new CoatcheckError('unavailable', 503, `the private API answered ${statusCode}`, { retryAfter: headers['retry-after'] })
}

/**
 * @param {unknown} error
 * @param {...string} codes
 * @returns {error is CoatcheckError}
 */
function hasCode(error, ...codes) {
  return error instanceof CoatcheckError && codes.includes(error.code)
}

module.exports = { CoatcheckError, errorOfAnswer, errorOfProblem, hasCode }
