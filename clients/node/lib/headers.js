'use strict'

/**
 * A response's headers, in either framework.
 * @typedef {object} Headers
 * @property {(name: string) => number | string | string[] | undefined} getHeader
 * @property {() => object} getHeaders
 * @property {(name: string, value: string | string[]) => unknown} setHeader
 * @property {(name: string) => unknown} removeHeader
 */

/** Some caches prefer a header of their own to Cache-Control. */
const CACHE_HEADER = /^(.+-cache-control|surrogate-control|x-accel-expires)$/
/** These describe an answer, and must not stay on an error that replaces it. */
const ANSWER_HEADER = /^(content-(?!security).+|transfer-encoding|location|etag|last-modified|expires|set-cookie)$/

/**
 * @param {Headers} headers
 * @param {RegExp} pattern
 * @returns {void}
 */
function removeMatching(headers, pattern) {
  for (const name of Object.keys(headers.getHeaders())) {
    if (pattern.test(name)) headers.removeHeader(name)
  }
}

/**
 * @param {Headers} headers
 * @returns {void}
 */
function forbidCaching(headers) {
  removeMatching(headers, CACHE_HEADER)
  headers.setHeader('Cache-Control', 'private, no-store')
}

/**
 * @param {Headers} headers
 * @param {string | undefined} setCookie
 * @returns {void}
 */
function addHeaders(headers, setCookie) {
  const vary = headers.getHeader('Vary')
  if (!vary) headers.setHeader('Vary', 'Cookie')
  else if (!/(^|,)\s*(cookie|\*)\s*(,|$)/i.test(String(vary))) headers.setHeader('Vary', `${vary}, Cookie`)

  if (setCookie === undefined) return
  const others = [headers.getHeader('Set-Cookie') ?? []].flat().map(String)
  headers.removeHeader('Set-Cookie')
  headers.setHeader('Set-Cookie', [...others, setCookie])
  forbidCaching(headers)
}

/**
 * @param {Headers} headers
 * @returns {void}
 */
function withdrawAnswer(headers) {
  removeMatching(headers, ANSWER_HEADER)
  forbidCaching(headers)
}

module.exports = { addHeaders, forbidCaching, withdrawAnswer }
