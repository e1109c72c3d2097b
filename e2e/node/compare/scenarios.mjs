// What apps do with sessions. Each scenario returns what it saw, which compare.mjs compares.
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import { doubleCsrf } from 'csrf-csrf'
import { csrfSync } from 'csrf-sync'
import { Server } from 'socket.io'
import { io } from 'socket.io-client'
import { dataOf, HOST } from './browser.mjs'
import { call, throws } from './site.mjs'

export const scenarios = []
const add = (frameworks) => (name, setup, run) => scenarios.push({ frameworks, name, setup, run })
const both = add(['Express', 'Fastify'])
const express = add(['Express'])
const fastify = add(['Fastify'])

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const minutes = (ms) => (typeof ms === 'number' ? Math.round(ms / MINUTE) : ms)
const idOf = (req) => req.sessionID ?? req.session.sessionId
const userOf = (req) => req.user?.id ?? null
const withCookie = (cookie, options) => ({ options: { cookie, ...options } })
const withPassport = { withPassport: true }
const hat = { cart: ['hat'] }

// Data

both('values of each kind', {}, async (b) => {
  await b.set({ text: 'é\u2028"', zero: 0, no: false, none: null, list: [1, [2]], date: new Date(0), missing: undefined, nan: NaN, code() {} })
  return { data: await b.data() }
})
both('changes in place, and removals', {}, async (b) => {
  await b.set({ a: { b: [1] }, gone: 1, unset: 1, kept: 1 })
  await b.post(({ session }) => {
    session.a.b.push(2)
    delete session.gone
    session.unset = undefined
  })
  const changed = await b.data()
  await b.post(({ session }) => ['a', 'kept'].forEach((key) => delete session[key]))
  return { changed, emptied: await b.data() }
})
both('the session as an object', {}, async (b) => {
  await b.set(hat)
  return b.get(({ session }) => ({
    has: ['cart' in session, 'other' in session, Object.hasOwn(session, 'cart')],
    spread: { ...session }.cart,
    json: JSON.parse(JSON.stringify(session)).cart,
    listsCookie: Object.keys(session).includes('cookie'),
    logged: inspect(session).includes('hat'),
    steady: session.cart === session.cart,
    cloned: structuredClone(session.cart),
  }))
})
both('a value that the app still holds after save', {}, async (b) => {
  await b.post(async (req) => {
    const cart = (req.session.cart = ['hat'])
    await call(req, 'save')
    cart.push('coat')
  })
  return { data: await b.data() }
})
both('accessToken is a key like any other', {}, async (b) => {
  const guest = await b.get((req) => Boolean(req.session.accessToken))
  await b.set({ accessToken: 'a1' })
  return { guest, later: await b.get((req) => req.session.accessToken) }
})
both('a key named update', {}, async (b) => ({ throws: await b.post((req) => throws(() => (req.session.update = 1))) }))
fastify('a key named id', {}, async (b) => ({ status: await b.set({ id: 7 }), data: await b.data() }))
both('a guest who stores nothing', {}, async (b) => ({ data: await b.data(), life: b.life }))
both('a cookie that is junk', {}, async (b) => {
  await b.set(hat)
  b.keep(`${b.cookie.name}=%junk; Path=/; Secure`)
  const before = await b.data()
  await b.set({ n: 1 })
  return { before, after: await b.data() }
})
both('a change in a request that fails', {}, async (b) => {
  const status = await b.post((req) => {
    req.session.n = 1
    throw new Error('a fault')
  })
  return { status, data: await b.data() }
})
both("the app's own cookie", {}, async (b) => {
  await b.post((req, res) => {
    req.session.n = 1
    res.cookie('theme', 'dark')
  })
  return { cookies: b.cookies.length, data: await b.data() }
})
both('a large session', {}, async (b) => {
  await b.set(hat)
  await b.data()
  return { fits: await b.set({ text: 'x'.repeat(100_000) }), huge: await b.set({ text: 'x'.repeat(10_000_000) }) }
})

// Overlapping requests

async function overlap(b, method, ...handlers) {
  await b.set({ cart: [], n: 0 })
  const finishers = []
  for (const handler of handlers) finishers.push(await b.slowly(method, handler))
  const answers = []
  for (const finish of finishers) answers.push(await finish())
  return { answers, data: await b.data() }
}
const five = (change) => [1, 2, 3, 4, 5].map((i) => (req) => (change(req.session, i), 200))
both('overlapping pushes', {}, (b) => overlap(b, 'POST', ...five((session, i) => session.cart.push(i))))
both('overlapping increments', {}, (b) => overlap(b, 'POST', ...five((session) => session.n++)))
both('overlapping pushes in GETs', {}, (b) => overlap(b, 'GET', ...five((session, i) => session.cart.push(i))))
both('overlapping assignments', {}, (b) => overlap(b, 'POST', ...five((session, i) => (session.n = i))))
both('overlapping pushes to a lastWins key', { ours: { lastWins: ['cart'] } }, (b) => overlap(b, 'POST', ...five((session, i) => session.cart.push(i))))
both('overlapping changes to different keys', {}, (b) => overlap(b, 'POST', ...five((session, i) => (session[`k${i}`] = i)).slice(0, 2)))
both('a slow write after a logout', {}, async (b) => {
  await b.set({ userId: 'ada' })
  const thief = b.copy()
  const finish = await b.slowly('POST', (req) => ((req.session.n = 1), 200))
  await b.post((req) => call(req, 'destroy'))
  return { status: await finish(), data: await thief.data() }
})

// The cookie's options

const attributes = (...names) => async (b) => {
  await b.set(hat)
  return { ...Object.fromEntries(names.map((name) => [name, b.cookie?.[name]])), data: await b.data() }
}
const overHTTP = (run) => (b, site) => run(site.browser(false), site)

both('the default cookie', {}, attributes('name', 'secure', 'httpOnly', 'sameSite', 'path', 'domain'))
both('the default cookie over HTTP', {}, overHTTP(attributes()))
for (const secure of [true, false, 'auto']) {
  both(`secure: ${secure}`, withCookie({ secure }), attributes('secure'))
  both(`secure: ${secure}, over HTTP`, withCookie({ secure }), overHTTP(attributes('secure')))
}
for (const sameSite of [true, false, 'lax', 'strict', 'none', 'Strict']) {
  both(`sameSite: ${sameSite}`, withCookie({ sameSite, secure: true }), attributes('sameSite'))
}
express('sameSite: auto', withCookie({ sameSite: 'auto', secure: 'auto' }), attributes('sameSite', 'secure'))
express('sameSite: auto, over HTTP', withCookie({ sameSite: 'auto', secure: 'auto' }), overHTTP(attributes('sameSite', 'secure')))
fastify('sameSite with secure: auto, over HTTP', withCookie({ sameSite: 'none', secure: 'auto' }), overHTTP(attributes('sameSite', 'secure')))
fastify('sameSite: strict, with secure: auto, over HTTP', withCookie({ sameSite: 'strict', secure: 'auto' }), overHTTP(attributes('sameSite')))
both('sameSite: none, with secure: false', withCookie({ sameSite: 'none', secure: false }), attributes())
both('secure: true, behind a proxy that is not trusted', { ...withCookie({ secure: true }), trustProxy: false }, attributes())
both('httpOnly: true', withCookie({ httpOnly: true }), attributes('httpOnly'))
both('httpOnly: false', withCookie({ httpOnly: false }), attributes('httpOnly'))
both('domain', withCookie({ domain: 'shop.test' }), attributes('domain'))
both('partitioned', withCookie({ partitioned: true, secure: true }), attributes('partitioned'))
both('priority', withCookie({ priority: 'high' }), attributes('priority'))
both('path', withCookie({ path: '/shop' }), async (b) => {
  await b.set(hat, { path: '/shop/cart' })
  const hasSession = (req) => Boolean(req.session?.cookie)
  const outside = await b.get(hasSession, { path: '/blog' })
  await b.set({ n: 1 }, { path: '/blog' })
  return { path: b.cookie.path, outside, inside: await b.data({ path: '/shop' }) }
})
express('name', withCookie({ secure: false }, { name: 'sid' }), attributes('name'))
express('key', withCookie({ secure: false }, { key: 'sid' }), attributes('name'))
express('a name with a prefix', withCookie({ secure: true }, { name: '__Host-sid' }), attributes('name'))
fastify('cookieName', withCookie({ secure: false }, { cookieName: 'sid' }), attributes('name'))
fastify('cookiePrefix', { options: { cookiePrefix: 'pre-' } }, async (b) => ({ ...(await attributes()(b)), hasPrefix: b.cookie.value.startsWith('pre-') }))
fastify('algorithm', { options: { algorithm: 'sha512' } }, attributes())
for (const proxy of [true, false, undefined]) {
  for (const trustProxy of [true, false]) {
    express(`proxy: ${proxy}, and trust proxy: ${trustProxy}`, { ...withCookie({ secure: 'auto' }, { proxy }), trustProxy }, attributes('secure'))
  }
}
express('cookie as a function', withCookie((req) => ({ path: `/${req.url.split('/')[1]}`, secure: req.secure, maxAge: req.url.startsWith('/a') ? HOUR : 2 * HOUR })), async (b) => {
  await b.set({ n: 1 }, { path: '/a/x' })
  await b.set({ n: 2 }, { path: '/b/x' })
  const cookies = b.cookies.map(({ path, expires }) => [path, minutes(expires - Date.now())])
  return { cookies, a: await b.data({ path: '/a' }), b: await b.data({ path: '/b' }) }
})
for (const [name, value] of Object.entries({ sameSite: 'strict', domain: 'shop.test', httpOnly: false, secure: false, path: '/shop' })) {
  both(`cookie.${name}, set in a request`, withCookie({ secure: true }), async (b) => {
    const threw = await b.post((req) => throws(() => Object.assign(req.session, hat).cookie[name] = value))
    return threw ? { threw } : { threw, [name]: b.cookie?.[name] }
  })
}

// The cookie's life

const lifeOf = ({ session: { cookie } }) => ({
  maxAge: minutes(cookie.maxAge),
  originalMaxAge: minutes(cookie.originalMaxAge),
  expires: cookie.expires ? minutes(cookie.expires - Date.now()) : null,
})
async function lifetime(b) {
  const first = await b.post((req) => (Object.assign(req.session, hat), lifeOf(req)))
  const seen = { first, life: b.life, later: await b.get(lifeOf) }
  b.restart()
  return { ...seen, afterRestart: await b.data() }
}
both('no maxAge', {}, lifetime)
both('maxAge: null', withCookie({ maxAge: null }), lifetime)
for (const rolling of [true, false]) both(`maxAge, with rolling: ${rolling}`, withCookie({ maxAge: HOUR }, { rolling }), lifetime)
both('maxAge of 90 days', withCookie({ maxAge: 90 * 24 * HOUR }), lifetime)
both('how the end is written', withCookie({ maxAge: HOUR }, { rolling: true }), async (b) => {
  const { headers } = await b.send('POST', (req) => void (req.session.n = 1))
  await b.data()
  return { attribute: /Max-Age|Expires/.exec(headers['set-cookie'])[0], isSentEachTime: 'set-cookie' in (await b.send('GET', () => {})).headers }
})
both('maxAge of 500 days', withCookie({ maxAge: 500 * 24 * HOUR }), async (b) => {
  await b.set({ userId: 'ada' })
  return { days: await b.get((req) => Math.round(req.session.cookie.maxAge / (24 * HOUR))) }
})
both('a new maxAge, and no other change', withCookie({ maxAge: HOUR }, { rolling: false }), async (b) => {
  await b.set({ userId: 'ada' })
  await b.post((req) => void (req.session.cookie.maxAge = 5 * HOUR))
  return { life: b.life }
})
both('an assigned expires, in the next request', withCookie({ maxAge: HOUR }), async (b) => {
  await b.post((req) => void (Object.assign(req.session, hat).cookie.expires = new Date(Date.now() + 5 * HOUR)))
  return b.get(lifeOf)
})
both('maxAge: 0', withCookie({ maxAge: 0 }), async (b) => ({ status: await b.set(hat), life: b.life }))
both('expires', withCookie({ expires: new Date(Date.now() + HOUR) }), async (b) => ({ status: await b.set(hat), life: b.life }))
both('maxAge, then expires', withCookie({ maxAge: HOUR, expires: new Date(Date.now() + 2 * HOUR) }), async (b) => ({ status: await b.set(hat), life: b.life }))
both('expires, then maxAge', withCookie({ expires: new Date(Date.now() + 2 * HOUR), maxAge: HOUR }), async (b) => ({ status: await b.set(hat), life: b.life }))
both('what cookie shows', withCookie({ secure: true, sameSite: 'strict', domain: 'shop.test', maxAge: HOUR }), (b) =>
  b.get(({ session }) => {
    const pick = ({ secure, sameSite, domain, path, httpOnly, originalMaxAge }) => [secure, sameSite, domain, path, httpOnly, minutes(originalMaxAge)]
    return { members: pick(session.cookie), json: pick(JSON.parse(JSON.stringify(session.cookie))) }
  }))

const changesOfLife = {
  'a longer maxAge': (cookie) => (cookie.maxAge = 5 * HOUR),
  'a shorter maxAge': (cookie) => (cookie.maxAge = 10 * MINUTE),
  'maxAge = 0': (cookie) => (cookie.maxAge = 0),
  'expires = a date': (cookie) => (cookie.expires = new Date(Date.now() + 5 * HOUR)),
  'expires = the past': (cookie) => (cookie.expires = new Date(0)),
  'expires = false': (cookie) => (cookie.expires = false),
  'expires = null': (cookie) => (cookie.expires = null),
}
for (const [name, change] of Object.entries(changesOfLife)) {
  for (const when of ['first', 'later']) {
    both(`${name}, in a ${when} request`, withCookie({ maxAge: HOUR }, { rolling: true }), async (b) => {
      if (when === 'later') await b.set({ userId: 'ada' })
      const status = await b.post((req) => void change(Object.assign(req.session, hat).cookie))
      return { status, life: b.life, data: await b.data() }
    })
  }
}
both('a maxAge outlasts its request', {}, async (b) => {
  await b.set({ userId: 'ada' })
  await b.post((req) => void (Object.assign(req.session, hat).cookie.maxAge = 5 * HOUR))
  await b.set({ n: 1 })
  return { life: b.life, later: await b.get(lifeOf) }
})
both('a maxAge that was set before the sign-in', {}, async (b) => {
  await b.post((req) => void (Object.assign(req.session, hat).cookie.maxAge = 5 * HOUR))
  await b.set({ userId: 'ada' })
  return { life: b.life }
})
both('a maxAge that was set before regenerate', withCookie({ maxAge: HOUR }), async (b) => {
  await b.post(async (req) => {
    req.session.cookie.maxAge = 5 * HOUR
    await call(req, 'regenerate')
    req.session.n = 1
  })
  return { life: b.life }
})
express('maxAge = null', withCookie({ maxAge: HOUR }), async (b) => {
  await b.post((req) => void (Object.assign(req.session, hat).cookie.maxAge = null))
  return { life: b.life }
})
express('maxAge = text', {}, async (b) => ({ threw: await b.post((req) => throws(() => (req.session.cookie.maxAge = 'long'))) }))
both('touch', withCookie({ maxAge: HOUR }), async (b) => {
  await b.set(hat)
  return b.get((req) => (req.session.touch(), lifeOf(req)))
})
express('resetMaxAge', withCookie({ maxAge: HOUR }), (b) => b.get((req) => (req.session.resetMaxAge(), lifeOf(req))))
fastify('options()', {}, async (b) => {
  await b.set(hat)
  const status = await b.post((req) => req.session.options({ maxAge: HOUR }))
  return { status, life: b.life }
})
fastify('options() with an attribute', {}, async (b) => {
  const threw = await b.post((req) => throws(() => Object.assign(req.session, hat).options({ sameSite: 'strict' })))
  return threw ? { threw } : { threw, sameSite: b.cookie.sameSite }
})

/** A session of 6 s is used after 3.5 s. Is it there after 7? Cookies count whole seconds, so it may last 5 s or 7. */
const slides = (use) => async (b, site) => {
  for (let attempt = 0; attempt < 2; attempt++) {
    const browser = site.browser()
    const began = Date.now()
    await browser.set({ userId: 'ada' })
    const overdue = sleep(7100)
    await sleep(3500)
    const used = Date.now()
    await use(browser)
    const wasUsedInTime = Date.now() < began + 5000
    await overdue
    const user = await browser.get((req) => req.session.userId ?? null)
    if (wasUsedInTime && Date.now() < used + 5000) return { user }
  }
  return { tooBusy: true }
}
for (const rolling of [true, false, undefined]) {
  const setup = { ...withCookie({ maxAge: 6000 }, { rolling }), timed: true }
  both(`a read, with rolling: ${rolling}`, setup, slides((b) => b.data()))
  both(`a write, with rolling: ${rolling}`, setup, slides((b) => b.set(hat)))
}
for (const path of ['/poll', '/page']) {
  const setup = { ...withCookie({ maxAge: 6000 }, { rolling: { excluded: ['/poll'] } }), timed: true }
  fastify(`a read of ${path}, with rolling.excluded`, setup, slides((b) => b.data({ path })))
}

// The other options

both('secret as a list', { options: { secret: ['a'.repeat(32), 'b'.repeat(32)] } }, attributes())
express('resave: true', { options: { resave: true } }, async (b) => {
  await b.set({ n: 1 })
  const finish = await b.slowly('GET', () => {})
  await b.set({ n: 2 })
  await finish()
  return { data: await b.data() }
})
for (const saveUninitialized of [true, undefined]) {
  both(`saveUninitialized: ${saveUninitialized}`, { options: { saveUninitialized } }, async (b) => {
    await b.data()
    const life = b.life
    const ids = [await b.get(idOf), await b.get(idOf), await b.post((req) => ((req.session.n = 1), idOf(req))), await b.get(idOf)]
    return { life, ids: new Set(ids).size }
  })
}
both('saveUninitialized with a maxAge', withCookie({ maxAge: HOUR }, { saveUninitialized: true }), async (b) => ({ data: await b.data(), life: b.life }))
both('the id of a new session', {}, async (b) => {
  const first = await b.post((req) => ((req.session.n = 1), idOf(req)))
  return { type: typeof first, steady: first === (await b.get(idOf)) }
})
both('the id after regenerate', {}, async (b) => {
  await b.set({ userId: 'ada' })
  const before = await b.get(idOf)
  const during = await b.post(async (req) => (await call(req, 'regenerate'), (req.session.userId = 'ada'), idOf(req)))
  const after = await b.get(idOf)
  return { changed: before !== after, known: during === after }
})
both('the id at a sign-in', withPassport, async (b, site) => {
  await b.set(hat)
  const before = await b.get(idOf)
  const during = await b.post(async (req) => (await site.logIn(req, 'ada'), idOf(req)))
  return { changed: before !== during, known: during === (await b.get(idOf)) }
})
express('id and sessionID', {}, (b) => b.get((req) => ({ same: req.session.id === req.sessionID })))
express('assigning to sessionID', {}, async (b) => ({ threw: await b.get((req) => throws(() => (req.sessionID = 'mine'))) }))
const customID = async (b) => ({ id: await b.get(idOf) })
express('genid', { options: { genid: () => 'mine' } }, customID)
fastify('idGenerator', { options: { idGenerator: () => 'mine' } }, customID)
const store = { on() {}, get: (id, done) => done(), set: (id, session, done) => done(), compareAndSet() {}, destroy() {} }
both('store', { options: { store } }, async (b) => ({ data: await b.data() }))
both('sessionStore', {}, async (b) => ({ threw: await b.get((req) => throws(() => req.sessionStore.get('id', () => {}))) }))
for (const unset of ['keep', 'destroy', undefined]) {
  for (const [how, drop] of Object.entries({ null: (req) => (req.session = null), delete: (req) => delete req.session })) {
    express(`unset: ${unset}, by ${how}`, { options: { unset } }, async (b) => {
      await b.set(hat)
      const thief = b.copy()
      const status = await b.post((req) => void ((req.session.n = 1), drop(req)))
      return { status, data: await thief.data() }
    })
  }
}
express('unset: junk', { options: { unset: 'junk' } }, attributes())
express('the middleware twice', { extend: (app, { sessions }) => app.use(sessions) }, attributes())

// Methods

const styles = { callback: call, promise: (req, method, ...args) => req.session[method](...args) }
for (const [style, run] of Object.entries(styles)) {
  const scenario = style === 'callback' ? both : fastify
  for (const [who, data] of Object.entries({ guest: hat, user: { ...hat, userId: 'ada' } })) {
    scenario(`regenerate for a ${who}, by ${style}`, {}, async (b) => {
      await b.set(data)
      const thief = b.copy()
      const during = await b.post(async (req) => {
        await run(req, 'regenerate')
        const found = dataOf(req.session)
        req.session.userId = 'ada'
        return found
      })
      return { during, after: await b.data(), old: await thief.data() }
    })
    scenario(`destroy for a ${who}, by ${style}`, {}, async (b) => {
      await b.set(data)
      const thief = b.copy()
      const left = await b.post(async (req) => (await run(req, 'destroy'), String(req.session)))
      return { left, after: await b.data(), old: await thief.data() }
    })
  }
  scenario(`reload, by ${style}`, {}, async (b) => {
    await b.set({ n: 1 })
    const finish = await b.slowly('POST', async (req) => {
      req.session.unsaved = 1
      await run(req, 'reload')
      req.session.n++
      return dataOf(req.session)
    })
    await b.set({ n: 5 })
    return { during: await finish(), after: await b.data() }
  })
  scenario(`save, by ${style}`, {}, async (b) => {
    await b.set({ n: 1 })
    const meanwhile = await b.post(async (req) => {
      req.session.n++
      await run(req, 'save')
      const found = await b.data()
      req.session.n++
      return found
    })
    return { meanwhile, after: await b.data() }
  })
}
both('regenerate, and nothing more', {}, async (b) => {
  await b.set({ userId: 'ada' })
  const thief = b.copy()
  const meanwhile = await b.post(async (req) => (await call(req, 'regenerate'), thief.data()))
  return { meanwhile, after: await b.data(), old: await thief.data() }
})
both('destroy with nothing stored', {}, async (b) => ({ status: await b.post((req) => call(req, 'destroy')), life: b.life }))
both('reload with nothing stored', {}, async (b) => ({ threw: await b.post((req) => throws(() => call(req, 'reload'))) }))
both('reload after a logout elsewhere', {}, async (b) => {
  await b.set({ userId: 'ada' })
  const finish = await b.slowly('GET', (req) => throws(() => call(req, 'reload')))
  await b.post((req) => call(req, 'destroy'))
  return { threw: await finish() }
})
express('methods with no callback', {}, async (b) => {
  await b.post((req) => void Object.assign(req.session, hat).save())
  const saved = await b.data()
  await b.post((req) => void req.session.destroy())
  return { saved, destroyed: await b.data() }
})
express('what the methods return', {}, async (b) => {
  await b.set(hat)
  return b.post(({ session }) => ({ touch: session.touch() === session, destroy: session.destroy() === session }))
})
express('when destroy unsets the session', {}, async (b) => {
  await b.set(hat)
  return b.post(async (req) => {
    const finished = call(req, 'destroy')
    const atOnce = req.session === undefined
    await finished
    return { atOnce }
  })
})
both('the object after reload', {}, async (b) => {
  await b.set(hat)
  return b.get(async (req) => {
    const before = req.session
    await call(req, 'reload')
    return { isSame: req.session === before }
  })
})
express('reload for a new guest', { options: { saveUninitialized: true } }, async (b) => {
  const reload = () => b.get((req) => throws(() => call(req, 'reload')))
  return { first: await reload(), second: await reload() }
})
fastify('isSaved after regenerate', {}, (b) => b.post(async (req) => (await call(req, 'regenerate'), { isSaved: req.session.isSaved() })))
fastify('get and set', {}, async (b) => {
  await b.post((req) => req.session.set('cart', ['hat']))
  await b.post((req) => void req.session.get('cart').push('coat'))
  return b.get(({ session }) => ({ cart: session.get('cart'), missing: typeof session.get('missing') }))
})
fastify('regenerate with keys to keep', {}, async (b) => {
  await b.set({ ...hat, n: 1 })
  await b.post(async (req) => (await req.session.regenerate(['cart']), req.session.set('userId', 'ada')))
  return { data: await b.data() }
})
fastify('isModified and isSaved', {}, async (b) => {
  const steps = async ({ session }) => {
    const state = () => [session.isModified(), session.isSaved()]
    const atFirst = state()
    session.n = (session.n ?? 0) + 1
    const changed = state()
    await session.save()
    return [atFirst, changed, state()]
  }
  return { first: await b.post(steps), later: await b.post(steps) }
})
fastify('sessionStoreId and encryptedSessionId', {}, async (b) => {
  await b.set(hat)
  const typeOf = (member) => b.get((req) => typeof req.session[member])
  return { sessionStoreId: await typeOf('sessionStoreId'), encryptedSessionId: await typeOf('encryptedSessionId') }
})
fastify('decryptSession', {}, async (b, { app }) => {
  await b.set(hat)
  const decrypt = (value, ...options) => new Promise((resolve, reject) => {
    const request = {}
    app.decryptSession(value, request, ...options, (error) => (error ? reject(error) : resolve(dataOf(request.session))))
  })
  const value = app.parseCookie(b.headers().cookie)[b.cookie.name]
  return { found: await decrypt(value), withOptions: await decrypt(value, { maxAge: HOUR }), junk: await decrypt('junk') }
})

// Responses

const answers = (respond) => async (b) => {
  const { status, value, headers } = await b.send('POST', (req, ...rest) => (Object.assign(req.session, hat), respond(...rest, req)), { path: '/raw' })
  return { status, value, location: headers.location, data: await b.data() }
}
both('redirect', {}, answers((res) => res.redirect('/next')))
both('redirect, and by mistake send', {}, answers((res) => void (res.redirect('/next'), res.send('too'))))
express('a second answer', {}, async (b) => {
  let threw
  const seen = await answers((res) => void (res.send('first'), (threw = throws(() => res.send('second')))))(b)
  return { ...seen, secondThrew: await threw }
})
express('writeHead with a cookie', {}, answers((res) => res.writeHead(201, { 'Set-Cookie': 'theme=dark' }).end('made')))
express('a piped stream', {}, answers((res) => Readable.from(['one', 'two']).pipe(res)))
express('headersSent', {}, answers((res) => (res.write('sent: '), res.end(String(res.headersSent)))))
express('a status that comes too late', {}, answers((res) => (res.send('done'), res.status(500))))
express('a change while streaming', {}, answers((res, next, req) => (res.write('one'), (req.session.late = 1), res.end('two'))))
fastify('a stream', {}, answers((reply) => reply.send(Readable.from(['one', 'two']))))
fastify('send, in an async handler that does not return it', {}, answers(async (reply) => void reply.send('done')))
fastify('send, and a value too', {}, answers(async (reply) => (reply.send('done'), 'too')))
fastify('sent', {}, async (b) => {
  let sent
  await answers((reply) => void (sent = reply.send('done').sent))(b)
  return { sent }
})

// Logins

both("an app's own login", {}, async (b) => {
  await b.set(hat)
  const planted = b.copy()
  await b.set({ userId: 'ada' })
  return { data: await b.data(), planted: await planted.data() }
})
both('one user over another', {}, async (b) => {
  await b.set({ ...hat, userId: 'ada' })
  const during = await b.post((req) => ((req.session.userId = 'bob'), req.session.cart ?? null))
  return { during, data: await b.data() }
})
both("a logout that removes the user's key", {}, async (b) => {
  await b.set({ ...hat, userId: 'ada' })
  await b.post(({ session }) => void (delete session.userId, (session.notice = 'bye')))
  return { data: await b.data() }
})
// With @fastify/session, keepSessionInfo throws. Ours is in promises.mjs.
for (const [scenario, name, { keepSessionInfo, ...authenticator }] of [
  [both, 'Passport', {}],
  [express, 'Passport, with keepSessionInfo', { keepSessionInfo: true }],
  [fastify, 'Passport, with clearSessionIgnoreFields', { clearSessionIgnoreFields: ['cart'] }],
  [fastify, 'Passport, with clearSessionOnLogin: false', { clearSessionOnLogin: false }],
]) {
  scenario(name, { withPassport: true, authenticator }, async (b, site) => {
    await b.set(hat)
    const planted = b.copy()
    await b.post((req) => site.logIn(req, 'ada', { keepSessionInfo }))
    const seen = { user: await b.get(userOf), data: await b.data(), planted: await planted.get(userOf) }
    const thief = b.copy()
    await b.post((req) => site.logOut(req))
    return { ...seen, afterLogout: await b.get(userOf), thief: await thief.get(userOf) }
  })
}
express('Passport, with keepSessionInfo for the next user', withPassport, async (b, site) => {
  await b.post((req) => site.logIn(req, 'ada'))
  await b.set(hat)
  await b.post((req) => site.logIn(req, 'bob', { keepSessionInfo: true }))
  return { data: await b.data() }
})
both('a login of its own, and no user option', { ours: { user: undefined } }, async (b) => ({ status: await b.set({ userId: 'ada' }) }))
both('Passport, twice', withPassport, async (b, site) => {
  const seen = []
  for (const user of ['ada', 'ada', 'bob']) {
    await b.post((req) => site.logIn(req, user))
    seen.push(await b.data())
    await b.set(hat)
  }
  return { seen }
})
both('Passport, and remember me', withPassport, async (b, site) => {
  await b.post(async (req) => (await site.logIn(req, 'ada'), void (req.session.cookie.maxAge = 30 * 24 * HOUR)))
  b.restart()
  return { life: b.life, user: await b.get(userOf) }
})
const takeFlash = (type) => (req, res) => (res.flash ?? req.flash).call(res.flash ? res : req, type)
both("Passport's form", withPassport, async (b) => {
  let handlerRuns = 0
  const submit = async (password) => (await b.send('POST', () => ++handlerRuns, { path: '/login', form: { username: 'ada', password } })).headers.location
  const wrong = [await submit('wrong'), await b.get(takeFlash('error')), await b.get(takeFlash('error'))]
  return { wrong, right: await submit('right'), user: await b.get(userOf), handlerRuns }
})
both('a flash message after logout', withPassport, async (b, site) => {
  await b.post((req) => site.logIn(req, 'ada'))
  await b.post(async (req) => (await site.logOut(req), req.flash('info', 'bye')))
  return { user: await b.get(userOf), messages: await b.get(takeFlash('info')), again: await b.get(takeFlash('info')) }
})

// CSRF tokens

const sync = csrfSync()
const double = doubleCsrf({ getSecret: () => 'a secret', getSessionIdentifier: (req) => req.session.id })
const protections = {
  'csrf-sync': { guard: sync.csrfSynchronisedProtection, make: (req) => sync.generateToken(req) },
  'csrf-csrf': { guard: double.doubleCsrfProtection, make: (req, res) => double.generateCsrfToken(req, res), options: { saveUninitialized: true } },
}
for (const [name, { guard, make, options }] of Object.entries(protections)) {
  express(name, { withPassport: true, options, extend: (app) => app.use(guard) }, async (b, site) => {
    const submit = (token, handler = () => 200) => b.post(handler, { headers: { 'x-csrf-token': token } })
    const guests = await b.get(make)
    const seen = { forged: await submit('forged'), cart: await submit(guests, (req) => (Object.assign(req.session, hat), 200)) }
    const adas = await submit(guests, async (req, res) => (await site.logIn(req, 'ada'), make(req, res)))
    Object.assign(seen, { user: await b.get(userOf), guests: await submit(guests), adas: await submit(adas) })
    const next = await submit(adas, async (req, res) => (await site.logOut(req), make(req, res)))
    return { ...seen, adasAfterLogout: await submit(adas), next: await submit(next) }
  })
}
both('a POST from a sibling origin', {}, async (b, site) => {
  await b.set({ userId: 'ada' })
  const from = (origin, fetchSite) => ({ headers: { origin, ...(fetchSite && { 'sec-fetch-site': fetchSite }) } })
  const sibling = from('https://blog.shop.test', 'same-site')
  const who = (req) => req.session.userId ?? 'guest'
  return {
    own: await b.post(who, from(`https://${HOST}`, 'same-origin')),
    ownInOldBrowser: await b.post(who, from(`https://${HOST}`)),
    sibling: await b.post(who, sibling),
    siblingInOldBrowser: await b.post(who, from('https://blog.shop.test')),
    get: await b.get(who, sibling),
    noCookie: await site.browser().post(who, sibling),
  }
})
both('a POST from a trusted origin', { ours: { trustedOrigins: ['https://blog.shop.test'] } }, async (b) => {
  await b.set({ userId: 'ada' })
  return { user: await b.post((req) => req.session.userId, { headers: { origin: 'https://blog.shop.test', 'sec-fetch-site': 'same-site' } }) }
})

// Socket.IO

/** Connects, and gives `use` a function that runs a handler in an event. */
async function withSocket(b, site, transport, use) {
  const server = new Server(site.server)
  server.engine.use(site.sessions)
  server.on('connection', (socket) => {
    socket.on('run', async (index, answer) => {
      try {
        answer(await site.handlers[index](socket.request))
      } catch {
        answer('error')
      }
    })
  })
  const { host, ...extraHeaders } = b.headers()
  const socket = io(`http://127.0.0.1:${site.port}`, { transports: [transport], extraHeaders: { ...extraHeaders, 'x-forwarded-host': host }, forceNew: true, reconnection: false })
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(20_000) })
    return await use((handler) => socket.emitWithAck('run', site.handlers.push(handler) - 1))
  } finally {
    socket.close()
    server.engine.close()
  }
}
for (const transport of ['polling', 'websocket']) {
  express(`Socket.IO by ${transport}`, {}, async (b, site) => {
    await b.set({ userId: 'ada', n: 1 })
    return withSocket(b, site, transport, async (event) => {
      const user = await event((req) => req.session.userId)
      await b.set({ n: 5 })
      await event(async (req) => (await call(req, 'reload'), req.session.n++, call(req, 'save')))
      const data = await b.data()
      await b.post((req) => call(req, 'destroy'))
      return { user, data, afterLogout: await event((req) => call(req, 'reload')) }
    })
  })
  express(`a sign-in in an event, by ${transport}`, {}, async (b, site) => {
    await b.set(hat)
    const answer = await withSocket(b, site, transport, (event) => event(async (req) => ((req.session.userId = 'ada'), await call(req, 'save'), 'saved')))
    return { answer, data: await b.data() }
  })
}
