import { Browser } from './browser.mjs'

/**
 * Starts a framework's app, on our library or on the original.
 * `options` go to both, and `ours` only to ours. Without Passport, the user is in `userId`.
 */
export async function startSite(framework, isOurs, { options = {}, ours, ...setup } = {}) {
  const user = setup.withPassport ? {} : { user: (data) => data.userId }
  const all = { ...framework.required, ...options, ...(isOurs && { ...user, ...ours }) }
  // @fastify/session writes its defaults into the object.
  if (typeof all.cookie === 'object') all.cookie = { ...all.cookie }
  const site = { ...framework, isOurs, handlers: [], errors: [] }
  Object.assign(site, await framework.start({ ...site, ...setup, options: all }))
  site.port = site.server.address().port
  site.browser = (https) => new Browser(site, https)
  site.close = () => site.server.close().closeAllConnections()
  return site
}

/** Calls a session's method with a callback, as both originals allow. */
export function call(req, method, ...args) {
  return new Promise((resolve, reject) => void req.session[method](...args, (error) => (error ? reject(error) : resolve())))
}

export async function throws(action) {
  try {
    await action()
    return false
  } catch {
    return true
  }
}
