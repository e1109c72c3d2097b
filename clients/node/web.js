'use strict'

// Sessions for any framework that has a Request and a Response. web.d.ts describes what is exported.

const { CoatcheckError } = require('./lib/error.js')
const { asNodeHeaders, forOneUser, openVisit, requireResponse, responseTo, webSettingsOf } = require('./lib/fetch.js')

/** @import { Sessions, WebOptions } from './web.js' */

/**
 * @param {WebOptions} options
 * @returns {Sessions}
 */
function coatcheck(options) {
  const settings = webSettingsOf(options)
  const { onError = (error) => console.error(error) } = options

  /** @type {Sessions['handle']} */
  async function handle(request, handler, { address } = {}) {
    const url = new URL(request.url)
    /** @type {(error: unknown) => void} */
    const report = (error) => onError(error, request)
    const headers = { host: url.host, ...Object.fromEntries(request.headers) }
    let opened
    try {
      opened = await openVisit(settings, { method: request.method, headers, address, isHTTPS: () => url.protocol === 'https:', report })
    } catch (error) {
      return responseTo(error, report)
    }

    let response
    try {
      response = forOneUser(await responseOf(() => handler(opened.visit)))
      await opened.tracker.commit(response.status)
    } catch (error) {
      response?.body?.cancel().catch(report)
      response = responseTo(error, report)
    }
    // Also on an error, since an earlier save may have replaced the token.
    opened.tracker.writeHeaders(asNodeHeaders(response.headers))
    return response
  }

  return { handle, client: settings.client }
}

/**
 * Some frameworks redirect by throwing a Response.
 * @param {() => Response | Promise<Response>} handler
 * @returns {Promise<Response>}
 */
async function responseOf(handler) {
  try {
    return requireResponse(await handler())
  } catch (thrown) {
    if (thrown instanceof Response) return thrown
    throw thrown
  }
}

module.exports = coatcheck
module.exports.CoatcheckError = CoatcheckError
