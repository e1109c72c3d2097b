'use strict'

const { nameOf, replyOf } = require('./client.js')
const { Cookie } = require('./cookie.js')
const { changesBetween, isSame, restore, snapshot } = require('./data.js')
const { Draft } = require('./draft.js')
const { CoatcheckError, hasCode } = require('./error.js')
const { addHeaders } = require('./headers.js')
const { Remote } = require('./remote.js')

/** @import { IncomingHttpHeaders } from 'node:http' */
/** @import { AccessToken, AccountOption, Data, Helpers } from '../index.js' */
/** @import { CookieFormat } from './cookie.js' */
/** @import { Change, Stored } from './remote.js' */
/** @import { Settings } from './settings.js' */

/**
 * All that a tracker knows of the framework's request and response.
 * @typedef {object} Exchange
 * @property {string | undefined} method
 * @property {IncomingHttpHeaders} headers
 * @property {string | undefined} address
 * @property {boolean} [passive] Whether the request does not count as activity.
 * @property {() => boolean} isHTTPS
 * @property {() => boolean} hasPassport
 * @property {() => boolean} canSetCookie Asked only until `writeHeaders`.
 * @property {() => unknown} session What the request has now.
 * @property {(session: Data | undefined) => void} setSession
 * @property {(error: unknown) => void} report
 */

/** @returns {CoatcheckError} */
function noUser() {
  return new CoatcheckError('no_user', 401, 'nobody is signed in')
}

/** Turns what one request does to its session into calls. */
class Tracker {
  #settings
  #exchange
  #format
  #remote
  #draft
  /** The user in the data that is stored. */
  #savedUser = ''
  /** @type {string} The cookie's lifetime when it was last read or saved. */
  #savedTerm
  /** @type {Change['grant']} The tokens that the app has handed over, until they are stored. */
  #grant
  #idWasRead = false
  #destroyed = false
  #headersSent = false
  /** Whether `save` has succeeded in this request. */
  wasSaved = false
  /** @type {unknown} Why the last operation failed, if it did. The app has been told. */
  #failure
  /** Whether a commit has failed, after which none is tried. */
  #abandoned = false
  /** @type {Promise<unknown>} Operations run one at a time, in the order asked. */
  #queue = Promise.resolve()
  #queued = 0
  #updating = false

  /**
   * @param {Settings} settings
   * @param {Exchange} exchange
   * @param {CookieFormat} format
   */
  constructor(settings, exchange, format) {
    this.#settings = settings
    this.#exchange = exchange
    this.#format = format
    this.#remote = new Remote(settings, exchange, format)
    this.#draft = this.#newDraft(this.#newCookie())
    this.#savedTerm = Cookie.term(this.#draft.cookie)
  }

  /** @returns {Cookie} */
  #newCookie() {
    return new this.#settings.framework.Cookie(this.#format)
  }

  /**
   * @param {Cookie} cookie
   * @param {Draft} [previous]
   * @returns {Draft}
   */
  #newDraft(cookie, previous) {
    /** @type {Draft} */
    const draft = new Draft(this.#settings, new this.#settings.framework.Session(this, cookie), () => {
      if (draft === this.#draft) this.#remote.forgetSeed()
    }, previous)
    return draft
  }

  /** @returns {string} */
  get id() {
    this.#idWasRead = true
    const draft = this.#draft
    const { stored } = this.#remote
    draft.noticeUser()
    const isUnchanged = !draft.fresh && draft.user === this.#savedUser
    const isSameUser = draft.user !== '' && draft.user === stored?.user
    const keepsRecord = isUnchanged || isSameUser
    return stored && keepsRecord ? stored.id : this.#remote.nextId
  }

  /** @returns {boolean} */
  get isStored() {
    return this.#remote.stored !== undefined
  }

  /**
   * Gives the request its session.
   * @returns {Promise<void> | undefined} Undefined if that took no call.
   */
  start() {
    if (this.#remote.hasCredentials || this.#remote.hasSeed) return this.#load()
    this.#exchange.setSession(this.#draft.proxy)
    return undefined
  }

  /** @returns {Promise<void>} */
  async #load() {
    const stored = await this.#remote.open()
    if (stored) this.#show(stored)
    // Its token was a guest's, which someone else may have planted, and no revocation would find it.
    if (stored?.user === '' && this.#draft.user !== '') {
      await this.#remote.end()
      this.#show(undefined)
    }
    this.#exchange.setSession(this.#draft.proxy)
  }

  /**
   * @param {Stored | undefined} stored
   * @returns {void}
   */
  #show(stored) {
    const draft = this.#draft
    draft.fill(stored ?? { data: {}, user: '' }, this.#remote.values)
    if (stored) {
      this.#remote.forgetSeed()
      Cookie.show(draft.cookie, stored.lifetime, stored.cookie_max_age)
    } else {
      draft.proxy.cookie = this.#newCookie()
    }
    this.#savedUser = draft.user
    this.#savedTerm = Cookie.term(draft.cookie)
  }

  /**
   * @template T
   * @param {() => Promise<T>} operation
   * @returns {Promise<T>}
   */
  #enqueue(operation) {
    if (this.#updating) return Promise.reject(new TypeError("coatcheck: update's function may not call the session's methods"))
    this.#queued++
    const result = this.#queue.then(operation).finally(() => this.#queued--)
    this.#queue = result.then(
      () => { this.#failure = undefined },
      (error) => { if (error instanceof CoatcheckError) this.#failure = error },
    )
    return result
  }

  /** @returns {void} */
  #requireCookie() {
    if (!this.#headersSent && this.#exchange.canSetCookie()) return
    const message = 'this change needs a new cookie, and none can be sent: make it in an HTTP request, before the response begins'
    throw new CoatcheckError('headers_sent', 500, message)
  }

  /** @returns {void} */
  #requireUserOption() {
    // A user in Passport's key shows that the app has Passport, even where it does not run, as for Socket.IO.
    if (this.#settings.hasUserOption || this.#exchange.hasPassport() || this.#draft.user !== '') return
    throw new TypeError('coatcheck: Passport has not seen this request, so the user option must say who is signed in: '
      + 'add `user: (data) => data.userId` with your own key, or `user: false` if the app has no logins')
  }

  /** @returns {Promise<void>} */
  reload() {
    return this.#enqueue(async () => {
      const { stored, hasSeed } = this.#remote
      const mayBeEmpty = hasSeed || this.#settings.framework.reloadsNewSessions
      if (!stored && !mayBeEmpty) throw new CoatcheckError('no_session', 409, 'there is no stored session to reload')
      this.#show(await (stored ? this.#remote.reread() : this.#remote.readBySeed()))
    })
  }

  /**
   * Makes no call: what becomes of the old session depends on who is signed in at the next save.
   * @param {{keep?: string[], cookie?: Cookie}} kept
   * @returns {Promise<void>}
   */
  regenerate({ keep = [], cookie = this.#newCookie() }) {
    return this.#enqueue(async () => {
      if (this.isStored) this.#requireCookie()
      const old = this.#draft
      this.#draft = this.#newDraft(cookie, old)
      this.#remote.forgetSeed()
      this.#destroyed = false
      this.#draft.keep(old, keep)
      this.#exchange.setSession(this.#draft.proxy)
    })
  }

  /** @returns {Promise<void>} */
  destroy() {
    return this.#enqueue(async () => {
      await this.#remote.end()
      this.#destroyed = true
      this.#exchange.setSession(undefined)
    })
  }

  /** @returns {Promise<void>} */
  save() {
    return this.#enqueue(async () => {
      await this.#save()
      this.wasSaved = true
    })
  }

  /** @returns {boolean} */
  isModified() {
    const now = this.#draft.snapshot()
    return !isSame(this.#draft.saved, now)
  }

  /** @returns {boolean} */
  #needsSave() {
    if (this.#destroyed) return false
    const hasNewTerm = this.isStored && Cookie.term(this.#draft.cookie) !== this.#savedTerm
    return this.isModified() || this.#draft.fresh || hasNewTerm || this.#dueGrant() !== undefined
  }

  /** @returns {Promise<void>} */
  async #save() {
    if (!this.#needsSave()) return
    const draft = this.#draft
    const now = draft.snapshot()
    const { user } = draft
    const term = Cookie.term(draft.cookie)
    const lifetime = Cookie.lifetime(draft.cookie, this.#settings.rolling)

    if (lifetime) {
      const change = draft.changeTo(now)
      change.grant = this.#dueGrant()
      if (user !== this.#savedUser || change.grant) change.user = user
      const isNew = !this.isStored || change.user !== undefined
      if (isNew || term !== this.#savedTerm) change.lifetime = lifetime
      if (change.set.size > 0) this.#requireUserOption()
      if (change.lifetime && now.size > 0) this.#requireCookie()
      this.#reportDropped(await this.#remote.save(change))
      if (this.#grant === change.grant) this.#grant = undefined
    } else {
      await this.#remote.end() // the app has let the cookie expire
    }
    draft.markSaved(now, user)
    this.#savedUser = user
    this.#savedTerm = term
  }

  /**
   * @param {string[]} keys
   * @returns {void}
   */
  #reportDropped(keys) {
    if (keys.length === 0) return
    const message = `another request has changed ${JSON.stringify(keys)}, so this one's change was not stored: use session.update, or the lastWins option`
    this.#exchange.report(new CoatcheckError('conflict', 409, message))
  }

  /**
   * @template T
   * @param {(data: Data) => T | Promise<T>} edit
   * @returns {Promise<T>}
   */
  update(edit) {
    return this.#enqueue(async () => {
      if (this.#destroyed) throw new CoatcheckError('no_session', 409, 'the session has been destroyed')
      this.#requireUserOption()
      await this.#save()
      return this.#remote.contend(() => this.#tryUpdate(edit))
    })
  }

  /**
   * @template T
   * @param {(data: Data) => T | Promise<T>} edit
   * @returns {Promise<T>}
   */
  async #tryUpdate(edit) {
    const { stored, values } = this.#remote
    const { isData, userOf, rolling } = this.#settings
    const data = restore(values)
    const user = userOf(data)
    const result = await this.#runEdit(edit, data)
    if (userOf(data) !== user) throw new TypeError('coatcheck: update may not change the user: set that on the session itself')

    const change = changesBetween(values, snapshot(data, isData))
    if (stored) {
      await this.#remote.save({ ...change, etag: stored.etag })
    } else if (change.set.size > 0) {
      this.#requireCookie()
      const { cookie } = this.#draft
      // As a POST, so that a parallel first write is a conflict, and drops nothing.
      await this.#remote.save({ ...change, expect_absent: [...change.set.keys()], lifetime: Cookie.lifetime(cookie, rolling) }, 'POST')
      this.#savedTerm = Cookie.term(cookie)
    }
    this.#draft.apply(change)
    return result
  }

  /**
   * Refuses the session's methods to `edit`, since they would wait for it for ever.
   * @template T
   * @param {(data: Data) => T | Promise<T>} edit
   * @param {Data} data
   * @returns {T | Promise<T>}
   */
  #runEdit(edit, data) {
    this.#updating = true
    try {
      return edit(data)
    } finally {
      this.#updating = false
    }
  }

  /**
   * What the app sees as `req.coatcheck`.
   * @returns {Helpers}
   */
  helpers() {
    return {
      client: this.#settings.client,
      accessToken: (provider, options) => this.#token(provider, undefined, options),
      refreshToken: (provider, rejected, options) => this.#token(provider, rejected, options),
      createPass: (options) => this.#createPass(options),
      keepTokens: (provider, tokens) => {
        this.#grant = { provider: nameOf(provider), reply: replyOf(tokens) }
      },
    }
  }

  /**
   * Gives the user's stored session, and first stores a sign-in that this request has made.
   * @returns {Promise<Stored>}
   */
  async #signedIn() {
    const draft = this.#draft
    draft.noticeUser()
    const hasChanged = draft.fresh || draft.user !== this.#savedUser || this.#dueGrant() !== undefined
    if (hasChanged && !draft.user) throw noUser()
    if (hasChanged) await this.save()
    const { stored } = this.#remote
    if (!stored?.user) throw noUser()
    return stored
  }

  /**
   * @param {string} provider
   * @param {string | undefined} rejected
   * @param {AccountOption} [options]
   * @returns {Promise<AccessToken>}
   */
  async #token(provider, rejected, options) {
    await this.#signedIn()
    return this.#remote.token(nameOf(provider), rejected, options)
  }

  /** @type {Helpers['createPass']} */
  async #createPass(options) {
    const { user, id } = await this.#signedIn()
    try {
      return await this.#settings.client.createPass(user, id, options)
    } catch (error) {
      throw hasCode(error, 'no_such_session') ? noUser() : error
    }
  }

  /**
   * The tokens wait for a sign-in, so that one which fails gives them to nobody who was here before.
   * @returns {Change['grant']}
   */
  #dueGrant() {
    return this.#grant && this.#draft.hasSignedIn() ? this.#grant : undefined
  }

  /**
   * Whether a guest with nothing stored is to get a steady id.
   * @returns {boolean}
   */
  #needsSeed() {
    if (this.isStored || this.#remote.hasSeed || this.#destroyed || this.#headersSent) return false
    return this.#settings.saveUninitialized ?? this.#idWasRead
  }

  /**
   * Whether the response must wait for `commit`.
   * @returns {boolean}
   */
  needsCommit() {
    if (this.#abandoned) return false
    if (this.#queued > 0 || this.#failure || this.#remote.mustConfirm) return true
    if (!this.#exchange.session()) return this.#settings.destroyIfUnset && !this.#destroyed
    if (this.#needsSeed() && this.#remote.hasCredentials) return true
    try {
      return this.#needsSave()
    } catch {
      return true // the data is not JSON, which commit reports
    }
  }

  /**
   * Stores what is left. If this throws, the app's response must not go.
   * @param {number} status The app's.
   * @returns {Promise<void>}
   */
  async commit(status) {
    await this.#queue
    const isReported = this.#failure !== undefined && status >= 400
    try {
      if (!isReported) await this.#storeRest()
    } catch (error) {
      this.#abandoned = true
      const keepsResponse = error instanceof CoatcheckError && error.keepsResponse
      if (!keepsResponse) throw error
    } finally {
      if (this.#remote.mustConfirm) await this.#remote.confirm()
    }
  }

  /** @returns {Promise<void>} */
  async #storeRest() {
    // Apps often ignore a callback's error, and would then report a logout that did not happen.
    // After any other error nothing was stored, so the save can be tried again.
    if (hasCode(this.#failure, 'unavailable')) throw this.#failure
    if (this.#exchange.session()) await this.save()
    else if (this.#settings.destroyIfUnset) await this.destroy()

    if (this.#needsSeed() && this.#remote.hasCredentials) {
      // An empty save fails if the dead token was just replaced, and the browser then keeps its cookie.
      await this.#remote.save({ set: new Map() }).catch(() => undefined)
    }
  }

  /**
   * Adds the session's headers to a response that is about to begin.
   * @param {import('./headers.js').Headers} headers
   * @returns {void}
   */
  writeHeaders(headers) {
    if (this.#needsSeed() && !this.#abandoned) {
      const lifetime = Cookie.lifetime(this.#draft.cookie, false)
      if (lifetime) this.#remote.offerSeed(Math.ceil(lifetime.seconds))
    }
    this.#headersSent = true
    addHeaders(headers, this.#remote.takeSetCookie())
  }
}

module.exports = { Tracker }
