// The client against a server that answers with any bytes. node_test.go runs this.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer as createApp } from 'node:http'
import { createServer } from 'node:net'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import session, { Client } from 'coatcheck'

const body = '{"access_token":"é"}'
const ok = 'HTTP/1.1 200 OK\r\n'
const whole = `${ok}Content-Length: 21\r\n\r\n${body}`

async function clientOf(t, answer, options) {
  const sockets = []
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.push(socket)
    socket.on('error', () => {}) // the client hangs up on a bad answer
    socket.on('data', () => answer(socket))
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.after(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  const url = `http://127.0.0.1:${server.address().port}`
  return { client: new Client({ url, token: 't', ...options }), sockets, url }
}

for (const [name, text] of Object.entries({
  'cut short': whole.slice(0, -1),
  'in another protocol': '-ERR unknown command\r\n\r\n',
  "from a proxy's own page": 'HTTP/1.1 404 Not Found\r\nContent-Length: 3\r\n\r\n<p>',
})) {
  test(`an answer ${name} is an outage`, async (t) => {
    const { client } = await clientOf(t, (socket) => socket.end(text))
    await assert.rejects(client.accessToken('ada', 'acme'), { code: 'unavailable', status: 503 })
  })
}

test('a connection that has timed out is not used again', { timeout: 60_000 }, async (t) => {
  const { client, sockets } = await clientOf(t, () => {}, { timeout: 50 })
  for (let i = 0; i < 2; i++) await assert.rejects(client.accessToken('ada', 'acme'), { code: 'unavailable' })
  while (sockets.length < 2) await sleep(5, null, { signal: t.signal })
})

test('bad options are refused at the start', () => {
  for (const options of [
    { embedded: true }, { embedded: 'yes', token: undefined }, { config: 'c.yaml' }, { url: 'ftp://127.0.0.1' }, { url: [] }, { store: {} }, { name: 'a b' }, { user: 'id' },
    { embedded: true, token: undefined, url: 'http://127.0.0.1:1' }, { embedded: true, token: undefined, secret: {} },
    { timeout: '5s' }, { timeout: 0 }, { timeout: Infinity }, { cookie: { sameSite: 'none', secure: false } },
    { cookie: { sameSite: 'off' } }, { cookie: { path: '/;' } }, { cookie: { httpOnly: false } }, { cookie: { maxAge: '1' } },
  ]) {
    assert.throws(() => session({ token: 't', ...options }), /^TypeError: coatcheck: /)
  }
})

test('what is no id is refused, and not sent as text', async (t) => {
  const { client, sockets } = await clientOf(t, (socket) => socket.write(whole))
  for (const user of [undefined, null, '', NaN, { id: 7 }]) await assert.rejects(client.revokeAll(user), TypeError)
  await assert.rejects(client.accessToken('ada'), TypeError)
  assert.equal(sockets.length, 0)
  await client.revokeAll(7)
})

test('a cookie may be SameSite=None', async (t) => {
  const made = '{"session":{"token":"new","data":{}}}'
  const { url } = await clientOf(t, (socket) => socket.write(`${ok}Content-Length: ${made.length}\r\n\r\n${made}`))
  const middleware = session({ url, token: 't', user: false, cookie: { sameSite: 'none' } })
  const app = createApp((req, res) => middleware(req, res, () => {
    req.session.n = 1
    res.end()
  })).listen(0, '127.0.0.1')
  await once(app, 'listening')
  t.after(() => app.close())
  const response = await fetch(`http://127.0.0.1:${app.address().port}`)
  assert.equal(response.headers.get('set-cookie'), '__Host-session=new; Path=/; HttpOnly; Secure; SameSite=None')
})
