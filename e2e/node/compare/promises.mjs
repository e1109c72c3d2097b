// What ours does beyond the originals, with nothing to compare it to.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import net from 'node:net'
import { describe, test } from 'node:test'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { inspect } from 'node:util'
import { Client } from 'coatcheck'
import { dataOf } from './browser.mjs'
import * as express from './express.mjs'
import * as fastify from './fastify.mjs'
import { call, startSite } from './site.mjs'

const server = new URL(process.env.COATCHECK_URL)

async function api(method, path, body, token = '') {
  const headers = { authorization: `Bearer ${process.env.COATCHECK_ADMIN_TOKEN}`, 'session-token': token }
  const response = await fetch(new URL(path, server), { method, headers, body: body && JSON.stringify(body) })
  return { status: response.status, ...(response.status !== 204 && (await response.json())) }
}

/** A way to the server that records what is sent, and can be shut as a restart would shut it. */
async function relay(t) {
  const sockets = new Set()
  const listener = net.createServer((near) => {
    const far = net.connect(server.port, server.hostname)
    for (const socket of [near, far]) sockets.add(socket.on('error', () => near.destroy()))
    near.on('data', (chunk) => (self.sent += chunk)).pipe(far).pipe(near)
  })
  const open = (port) => once(listener.listen(port, '127.0.0.1'), 'listening')
  await open(0)
  const { port } = listener.address()
  const self = {
    url: `http://127.0.0.1:${port}`,
    sent: '',
    open: () => open(port),
    shut() {
      listener.close()
      for (const socket of sockets) socket.destroy()
    },
  }
  t.after(self.shut)
  return self
}

const log = (site) => inspect(site.errors)

for (const framework of [express, fastify]) {
  describe(framework.name, { concurrency: 4 }, () => {
    async function start(t, setup) {
      const site = await startSite(framework, true, setup)
      t.after(site.close)
      return [site.browser(), site]
    }
    const uniqueUser = (t) => `${framework.name}-${t.name.replace(/\W/g, '')}`

    test("req.coatcheck.accessToken gives the user's token", async (t) => {
      const [b] = await start(t)
      const userId = uniqueUser(t)
      await api('PUT', `/v1/users/${userId}/tokens/acme`, { access_token: 'a1' })
      await b.set({ userId, accessToken: 'its own' })
      assert.deepEqual(await b.get(async (req) => [(await req.coatcheck.accessToken('acme')).access_token, req.session.accessToken]), ['a1', 'its own'])
    })

    test('with no way to find the user, the first write fails and names the option', async (t) => {
      const [b, site] = await start(t, { ours: { user: undefined } })
      assert.deepEqual(await b.data(), {})
      assert.equal(await b.set({ userId: 'ada' }), 500)
      assert.match(log(site), /user: false/)
      assert.deepEqual(await b.data(), {})
    })

    test("a signed-in user's change is stored where Passport does not run, as for Socket.IO", async (t) => {
      const [b] = await start(t, { ours: { user: undefined } })
      await b.send('POST', (req) => {
        req.logIn = () => {}
        req.session.passport = framework === express ? { user: 'ada' } : 'ada'
      })
      await b.set({ n: 1 })
      assert.equal((await b.data()).n, 1)
    })

    test('user: false says that there are no logins', async (t) => {
      const [b] = await start(t, { ours: { user: false } })
      await b.set({ n: 1 })
      assert.deepEqual(await b.data(), { n: 1 })
    })

    test('a stored guest whose data names a user is ended', async (t) => {
      const [b] = await start(t)
      const { token } = await api('POST', '/v1/session', { data: { userId: 'ada' } })
      b.keep(`__Host-session=${token}; Path=/; Secure`)
      assert.deepEqual(await b.data(), {})
      assert.equal((await api('GET', '/v1/session', undefined, token)).status, 404)
    })

    for (const withPassport of [false, true]) {
      test(`revokeAll ends a login, with Passport: ${withPassport}`, async (t) => {
        const [b, site] = await start(t, { withPassport })
        const userId = uniqueUser(t)
        await (withPassport ? b.post((req) => site.logIn(req, userId)) : b.set({ userId }))
        assert.notDeepEqual(await b.data(), {})
        await new Client().revokeAll(userId)
        assert.deepEqual(await b.data(), {})
      })
    }

    test('keepSessionInfo keeps a cart', async (t) => {
      const [b, site] = await start(t, { withPassport: true })
      await b.set({ cart: ['hat'] })
      await b.post((req) => site.logIn(req, 'ada', { keepSessionInfo: true }))
      assert.deepEqual(await b.get((req) => [req.user.id, req.session.cart]), ['ada', ['hat']])
    })

    test('a planted cookie with nothing stored never becomes a user', async (t) => {
      const [b] = await start(t, { options: { saveUninitialized: true } })
      await b.data()
      const planted = b.copy()
      await b.set({ userId: 'ada' })
      assert.deepEqual([await b.data(), await planted.data()], [{ userId: 'ada' }, {}])
      await planted.set({ n: 1 })
      assert.deepEqual(await b.data(), { userId: 'ada' })
    })

    for (const method of ['POST', 'GET']) {
      test(`the log names the key that a ${method} lost, and update`, async (t) => {
        const [b, site] = await start(t)
        await b.set({ basket: [] })
        const finish = await b.slowly(method, (req) => void req.session.basket.push('hat'))
        await b.set({ basket: ['coat'] })
        await finish()
        assert.match(log(site), /basket/)
        assert.match(site.errors.join(), /update/)
        assert.deepEqual(await b.data(), { basket: ['coat'] })
      })
    }

    test('five overlapping updates all count', async (t) => {
      const [b] = await start(t)
      await b.set({ n: 0 })
      const finishers = await Promise.all([1, 2, 3, 4, 5].map(() => b.slowly('POST', (req) => req.session.update((data) => ++data.n))))
      assert.deepEqual((await Promise.all(finishers.map((finish) => finish()))).sort(), [1, 2, 3, 4, 5])
      assert.deepEqual(await b.data(), { n: 5 })
    })

    test('a new guest lasts longer than a form takes to fill', async (t) => {
      const [b] = await start(t)
      await b.set({ state: 'xyz' })
      const stored = await api('GET', '/v1/session?passive=true', undefined, b.cookie.value)
      assert.ok(stored.expires_at - Date.now() / 1000 > 25 * 60, inspect(stored))
    })

    test('saveUninitialized stores nothing until there is data', async (t) => {
      const way = await relay(t)
      const [b] = await start(t, { options: { saveUninitialized: true }, ours: { url: way.url } })
      await b.data()
      await b.get((req) => req.sessionID ?? req.session.sessionId)
      assert.ok(b.cookie)
      assert.doesNotMatch(way.sent, /\/v1\/session\/save/)
      await b.set({ n: 1 })
      assert.match(way.sent, /\/v1\/session\/save/)
    })

    test('the server ends a session when its maxAge is over, whatever the browser does', async (t) => {
      const [b] = await start(t)
      await b.set({ userId: 'ada' })
      const thief = b.copy()
      await b.post((req) => void (req.session.cookie.maxAge = 0))
      assert.deepEqual(await thief.data(), {})
    })

    test('a call that was never sent is tried again', async (t) => {
      const way = await relay(t)
      const [b] = await start(t, { ours: { url: way.url } })
      async function restart() {
        way.shut()
        // The client must see that its connections have closed. On a busy machine, a timer could fire before it does.
        for (let turns = 0; turns < 10; turns++) await nextTurn()
        const reopening = setTimeout(way.open, 53)
        t.after(() => clearTimeout(reopening))
      }
      await b.set({ n: 1 })
      await restart()
      assert.deepEqual(await b.data(), { n: 1 })
      assert.equal(await b.post(async (req) => (await restart(), ++req.session.n)), 2)
      assert.deepEqual(await b.data(), { n: 2 })
    })

    test('an outage is a 503, and no logout', async (t) => {
      const way = await relay(t)
      const [b] = await start(t, { ours: { url: way.url } })
      await b.set({ userId: 'ada' })
      way.shut()
      assert.equal(await b.data(), 503)
      await way.open()
      assert.equal((await b.get((req) => dataOf(req.session))).userId, 'ada')
    })

    test('a sign-in after the headers have gone fails, and leaves the session alone', async (t) => {
      const [b] = await start(t)
      await b.set({ n: 1 })
      let saving
      await b.send('POST', (req, res) => {
        res.hijack?.()
        const raw = res.raw ?? res
        raw.write('begun', () => {
          req.session.userId = 'ada'
          saving = call(req, 'save').then(() => 'saved', () => 'failed')
          saving.then(() => raw.end())
        })
      }, { path: '/raw' }).catch(() => {}) // The response may be cut short.
      assert.equal(await saving, 'failed')
      assert.deepEqual(await b.data(), { n: 1 })
    })
  })
}
