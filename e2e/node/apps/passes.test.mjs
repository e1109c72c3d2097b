// Passes and labelled accounts, through a token route of the binary in COATCHECK_BINARY. node_test.go runs this.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { after, test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import session, { Client } from 'coatcheck'
import plugin from 'coatcheck/fastify'
import web from 'coatcheck/web'
import express from 'express'
import Fastify from 'fastify'
import request from 'supertest'

/** At /token it answers a refresh token or a code, X, with the access token "X+". Its API says which token it got. */
const service = createServer(async (req, res) => {
  res.setHeader('Connection', 'close')
  if (req.url !== '/token') return res.end(req.headers.authorization)
  const form = new URLSearchParams(await text(req))
  const reply = { access_token: `${form.get('refresh_token') ?? form.get('code')}+`, token_type: 'Bearer', expires_in: 3600 }
  res.setHeader('Content-Type', 'application/json').end(JSON.stringify(reply))
}).listen(0, '127.0.0.1').unref()
const spare = createServer().listen(0, '127.0.0.1')
await Promise.all([once(service, 'listening'), once(spare, 'listening')])
const [at, gateway] = [service, spare].map((server) => `http://127.0.0.1:${server.address().port}`)
await once(spare.close(), 'close')

const shared = { url: 'unix:passes.sock', token: 't'.repeat(16) }
writeFileSync('passes.yaml', `
public_url: ${gateway}
admin_listen: ${shared.url}
admin_token: ${shared.token}
providers:
  acme: {auth_url: "${at}/authorize", token_url: "${at}/token", client_id: app, client_secret: secret}
routes:
  - {path: /api/, upstream: "${at}/v1/", token: acme, app_passes: true}
`)
const server = spawn(process.env.COATCHECK_BINARY, ['serve', '--config', 'passes.yaml', '--store', 'memory:', '--listen', new URL(gateway).host], {
  env: {}, stdio: ['ignore', 'ignore', 'inherit'],
})
after(() => server.kill())
const client = new Client(shared)
while (server.exitCode === null && !(await client.listUsers().catch(() => false))) await sleep(10)

const routes = ['/api/']

/** Gives the token that the service saw, or the status of a refusal. */
async function call({ pass }, method = 'GET') {
  const response = await fetch(`${gateway}/api/issues`, { method, headers: { Authorization: `Bearer ${pass}` } })
  const body = await response.text()
  return response.ok ? body.replace('Bearer ', '') : response.status
}

test('a pass is made, listed and revoked', async () => {
  const { id } = await client.signIn(7)
  await client.storeConnection(7, 'acme', { access_token: 'usual' })
  const made = await client.createPass(7, id, { name: 'report', routes, methods: ['GET'], expires_in: 60 })
  const { pass, ...listed } = made
  assert.deepEqual([listed.name, listed.expires_at - listed.created_at], ['report', 60])
  assert.deepEqual(await client.listPasses(7, id), [listed])
  assert.deepEqual([await call({ pass }), await call({ pass }, 'POST')], ['usual', 403])

  await assert.rejects(client.revokePass(7, id, undefined), TypeError)
  await client.revokePass(7, id, made.id)
  assert.equal(await call(made), 401)
  await assert.rejects(client.revokePass(7, id, made.id), { code: 'no_such_pass' })
  for (const [field, wrong] of Object.entries({ routes: ['/other/'], methods: [], expiresIn: 60 })) {
    await assert.rejects(client.createPass(7, id, { routes, [field]: wrong }), { code: 'invalid_request', message: new RegExp(field) })
  }
  assert.deepEqual(await client.listPasses(7, id), [])
})

test('each call takes an account', async () => {
  const account = 'Büro & a+b/c'
  await client.storeConnection('cy', 'acme', { access_token: 'usual' }, { account: null })
  await client.storeConnection('cy', 'acme', { access_token: 'a', refresh_token: 'r' }, { account, username: 'cy' })
  await client.changeConnection('cy', 'acme', { account, email: 'cy@example.com' })
  const { access_token: token, username, email } = await client.accessToken('cy', 'acme', { account })
  assert.deepEqual([token, username, email], ['a', 'cy', 'cy@example.com'])
  assert.equal((await client.refreshToken('cy', 'acme', 'a', { account })).access_token, 'r+')
  assert.deepEqual((await client.listConnections('cy')).map((each) => each.account), [undefined, account])
  assert.equal(await call(await client.createPass('cy', (await client.signIn('cy')).id, { routes, accounts: { acme: account } })), 'r+')

  for (const wrong of [{ acount: account }, { account: '' }, account]) {
    await assert.rejects(client.disconnect('cy', 'acme', wrong), { code: 'invalid_request' })
    await assert.rejects(client.storeConnection('cy', 'acme', { access_token: 'x' }, wrong), { code: 'invalid_request' })
  }
  await client.disconnect('cy', 'acme', { account })
  await assert.rejects(client.accessToken('cy', 'acme', { account }), { code: 'not_connected' })

  const browser = request.agent(gateway)
  const link = new URL((await client.link('acme', { user: 'cy', account, return_to: `${at}/back` })).url)
  const { searchParams } = new URL((await browser.get(link.pathname + link.search)).headers.location)
  const back = await browser.get('/auth/callback').query({ code: 'c', state: searchParams.get('state') })
  assert.equal((await client.confirm(new URL(back.headers.location).searchParams.get('code'), 'cy')).account, account)
  assert.equal((await client.accessToken('cy', 'acme', { account })).access_token, 'c+')
  assert.equal((await client.accessToken('cy', 'acme')).access_token, 'usual')
})

const options = { ...shared, user: (data) => data.userId, cookie: { secure: false } }

/** Each makes a browser: a function that runs a step in a request, and gives its result. */
const frameworks = {
  async express() {
    return browserOf((run) => express().use(session(options)).post('/', async (req, res) => res.json(await run(req.session, req.coatcheck))))
  },
  async fastify() {
    return browserOf(async (run) => {
      const app = await Fastify().register(plugin, options)
      await app.post('/', (req) => run(req.session, req.coatcheck)).ready()
      return app.server
    })
  },
  async web() {
    const sessions = web(options)
    return browserOf((run) => async (req, res) => {
      const response = await sessions.handle(new Request('http://shop.test/', { method: 'POST', headers: { cookie: req.headers.cookie ?? '' } }),
        async (visit) => Response.json(await run(visit.session, visit)))
      res.setHeaders(response.headers).end(await response.text())
    })
  },
}

async function browserOf(makeApp) {
  let step
  const agent = request.agent(await makeApp(async (...both) => {
    try {
      return { result: await step(...both) }
    } catch (error) {
      return { result: error.code }
    }
  }))
  return async (next) => {
    step = next
    return (await agent.post('/')).body.result
  }
}

for (const [name, start] of Object.entries(frameworks)) {
  test(`a request's own session makes a pass, in ${name}`, async () => {
    const run = await start()
    const makePass = (_, coatcheck) => coatcheck.createPass({ routes })
    await client.storeConnection(name, 'acme', { access_token: 'usual' })
    await client.storeConnection(name, 'acme', { access_token: 'a', refresh_token: 'r' }, { account: 'work' })
    assert.equal(await run(makePass), 'no_user')
    assert.equal(await run((s, coatcheck) => { s.cart = 1; return s.save().then(() => makePass(s, coatcheck)) }), 'no_user')

    const first = await run((s, coatcheck) => { s.userId = name; return makePass(s, coatcheck) })
    assert.deepEqual([await call(first), await call(await run(makePass))], ['usual', 'usual'])
    assert.equal((await run((_, coatcheck) => coatcheck.accessToken('acme', { account: 'work' }))).access_token, 'a')
    assert.equal((await run((_, coatcheck) => coatcheck.refreshToken('acme', 'a', { account: 'work' }))).access_token, 'r+')

    // Another user signs in over the first, with tokens that are due for a refresh.
    const second = await run((s, coatcheck) => {
      coatcheck.keepTokens('acme', { access_token: 'old', refresh_token: 'kept', expires_at: 1 })
      s.userId = 'bob'
      return makePass(s, coatcheck)
    })
    assert.deepEqual([await call(first), await call(second)], [401, 'kept+'])
    assert.equal(await run((s, coatcheck) => s.destroy().then(() => makePass(s, coatcheck))), 'no_user')
    assert.equal(await call(second), 401)

    await run((s) => { s.userId = name })
    assert.equal(await run((s, coatcheck) => client.revokeAll(name).then(() => makePass(s, coatcheck))), 'no_user')
  })
}

test("a pass for a labelled account does not get the session's own tokens", async () => {
  const run = await frameworks.express()
  await client.storeConnection('di', 'acme', { access_token: 'usual' })
  await client.storeConnection('di', 'acme', { access_token: 'at-work' }, { account: 'work' })
  await run((s, coatcheck) => { coatcheck.keepTokens('acme', { access_token: 'own' }); s.userId = 'di' })
  assert.equal(await call(await run((_, coatcheck) => coatcheck.createPass({ routes }))), 'own')
  assert.equal(await call(await run((_, coatcheck) => coatcheck.createPass({ routes, accounts: { acme: 'work' } }))), 'at-work')
})
