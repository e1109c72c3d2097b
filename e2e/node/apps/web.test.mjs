// coatcheck/web, alone and in Hono, against the binary in COATCHECK_BINARY. node_test.go runs this.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import coatcheck from 'coatcheck/web'

process.env.SESSION_SECRET = 's'.repeat(32)
const { app, handler, sessions: honoSessions } = await import('./hono.mjs')

const options = { user: (data) => data.userId, onError: () => {} }
const sessions = coatcheck({ ...options, embedded: 'memory' })
const cookieOf = (response) => response.headers.getSetCookie().find((line) => line.includes('session='))?.split(';')[0]
const post = (cookie = '', headers = {}) => new Request('https://shop.test/', { method: 'POST', headers: { cookie, ...headers } })
const read = async (cookie) => (await sessions.handle(post(cookie), ({ session }) => Response.json({ ...session, cookie: undefined }))).json()
const change = (request, edit, using = sessions) => using.handle(request, async ({ session }) => {
  await edit(session)
  return new Response('done', { headers: { 'Cache-Control': 'public', 'CDN-Cache-Control': 'max-age=9' } })
})
const signIn = async () => cookieOf(await change(post(), (session) => { session.userId = 'ada' }))

test('a sign-in, a change and a logout', async () => {
  const first = await change(post(), (session) => { session.cart = ['hat'] })
  assert.match(first.headers.get('set-cookie'), /^__Host-session=\S+; Path=\/; HttpOnly; Secure; SameSite=Lax$/)
  assert.deepEqual([first.headers.get('cache-control'), first.headers.get('cdn-cache-control')], ['private, no-store', null])
  const ada = cookieOf(await change(post(cookieOf(first)), (session) => { session.userId = 'ada' }))
  assert.deepEqual([await read(ada), await read(cookieOf(first))], [{ cart: ['hat'], userId: 'ada' }, {}])
  assert.equal(cookieOf(await change(post(ada), (session) => session.destroy())), '__Host-session=')
  assert.deepEqual(await read(ada), {})
})

test('a page that only reads is private, and has no cookie', async () => {
  const { headers } = await sessions.handle(post(await signIn()), () => new Response(''))
  assert.deepEqual([headers.get('cache-control'), headers.get('vary'), headers.get('set-cookie')], ['private', 'Cookie', null])
})

test('a redirect carries the cookie, returned or thrown', async () => {
  for (const end of [(response) => response, (response) => { throw response }]) {
    const response = await sessions.handle(post(), ({ session }) => {
      session.n = 1
      return end(Response.redirect('https://shop.test/next', 303))
    })
    assert.deepEqual([response.status, await read(cookieOf(response))], [303, { n: 1 }])
  }
})

test("the handler's own error is thrown, and drops its changes", async () => {
  const ada = await signIn()
  await assert.rejects(change(post(ada), (session) => {
    session.n = 1
    throw new RangeError()
  }), RangeError)
  await assert.rejects(sessions.handle(post(ada), () => {}), /must return a Response/)
  assert.deepEqual(await read(ada), { userId: 'ada' })
})

test('our errors become responses, which leave the cookie alone', async () => {
  const ada = await signIn()
  const down = coatcheck({ ...options, url: 'unix:absent.sock', token: 't' })
  const responses = await Promise.all([
    change(post(ada, { origin: 'https://other.shop.test' }), assert.fail),
    change(post(ada), (session) => { session.large = 'x'.repeat(300_000) }),
    change(post(ada), async (session) => {
      session.n = (session.n ?? 0) + 1
      await change(post(ada, { origin: 'https://shop.test' }), (other) => { other.n = 5 })
    }),
    change(post(ada), assert.fail, down),
    sessions.handle(post(), ({ accessToken }) => accessToken('acme')),
  ])
  assert.deepEqual(responses.map(({ status }) => status), [403, 413, 409, 503, 401])
  assert.deepEqual(responses.filter(cookieOf), [])
  assert.deepEqual(await read(ada), { userId: 'ada', n: 5 })
})

test('bad options are refused at the start', () => {
  for (const bad of [undefined, {}, { user: false, cookie: { path: '/a' } }, { user: false, cookie: () => ({}) }, { user: false, resave: true }]) {
    assert.throws(() => coatcheck(bad), /^TypeError: coatcheck: /)
  }
})

test("the manual's handler counts", async () => {
  assert.equal(await (await handler(post(cookieOf(await handler(post()))))).json(), 2)
})

test("Hono's recipe", async () => {
  const response = await app.request('/login/bob', { method: 'POST' })
  assert.deepEqual([response.status, response.headers.getSetCookie().length, response.headers.get('cache-control')], [302, 2, 'private, no-store'])
  const headers = { cookie: cookieOf(response) }
  const whoami = async () => (await app.request('/', { headers })).text()
  assert.equal(await whoami(), 'bob')
  const refused = await app.request('/login/eve', { method: 'POST', headers: { ...headers, origin: 'http://other.test' } })
  assert.deepEqual([refused.status, await whoami()], [403, 'bob'])
  await honoSessions.client.revokeAll('bob')
  assert.equal(await whoami(), 'guest')
})

test("an error in a Hono handler drops what it has not saved, and keeps Hono's answer", async () => {
  for (const before of ['guest', 'ada']) {
    for (const [then, after] of [['', before], ['save', 'eve'], ['destroy', 'guest']]) {
      const cookie = before === 'guest' ? '' : cookieOf(await app.request(`/login/${before}`, { method: 'POST' }))
      const failed = await app.request(`/broken/eve?then=${then}`, { method: 'POST', headers: { cookie } })
      const next = await app.request('/', { headers: { cookie: cookieOf(failed) ?? cookie } })
      assert.deepEqual([failed.status, await failed.text(), await next.text()], [500, 'the second factor is wrong', after], `${before}, ${then}`)
    }
  }
})
