// The client's methods, and a sign-in's tokens, against the binary in COATCHECK_BINARY. node_test.go runs this.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { Authenticator } from '@fastify/passport'
import session, { Client } from 'coatcheck'
import plugin from 'coatcheck/fastify'
import express from 'express'
import Fastify from 'fastify'
import { Passport } from 'passport'
import { Strategy } from 'passport-local'
import OAuth2Strategy from 'passport-oauth2'
import request from 'supertest'

/** It answers a refresh token or a code, X, with the access token "X+". */
const provider = createServer(async (req, res) => {
  const form = new URLSearchParams(await text(req))
  const reply = { access_token: `${form.get('refresh_token') ?? form.get('code')}+`, refresh_token: 'next', token_type: 'Bearer', expires_in: 3600 }
  res.setHeader('Content-Type', 'application/json').setHeader('Connection', 'close').end(JSON.stringify(reply))
}).listen(0, '127.0.0.1').unref()
await once(provider, 'listening')
const at = `http://127.0.0.1:${provider.address().port}`
writeFileSync('api.yaml', `providers:\n  acme: {auth_url: "${at}/a", token_url: "${at}/t", client_id: app, client_secret: secret}\n`)
const embedding = { embedded: 'memory', config: 'api.yaml' }
const client = new Client(embedding)

test('sessions by token', async () => {
  const guest = await client.signIn(null, { data: { cart: ['hat'] } })
  const ada = await client.signIn('ada', { token: guest.token })
  assert.deepEqual([ada.user, ada.data], ['ada', { cart: ['hat'] }])
  assert.deepEqual((await client.changeSession(ada.token, { set: { n: 1 }, unset: ['cart'], etag: ada.etag })).data, { n: 1 })
  await assert.rejects(client.changeSession(ada.token, { set: { n: 2 }, etag: ada.etag }), { code: 'changed' })
  const { token } = await client.renewSession(ada.token)
  assert.equal((await client.readSession(token, { passive: true })).id, ada.id)
  await client.signOut(token)
  for (const dead of [token, undefined, null, '', 'a\nb', 'é'.repeat(9000)]) {
    assert.equal(await client.readSession(dead), undefined)
    await client.signOut(dead)
  }
  await assert.rejects(client.signIn(undefined), TypeError)
})

test("a user's sessions", async () => {
  const [first, second, third] = await Promise.all([1, 2, 3].map(() => client.signIn(7)))
  await client.changeSessionById(7, first.id, { set: { n: 1 } })
  assert.deepEqual((await client.readSessionById(7, first.id)).data, { n: 1 })
  await client.revoke(7, first.id)
  assert.deepEqual((await client.listSessions(7)).map(({ id }) => id).sort(), [second.id, third.id].sort())
  assert.equal((await client.listUsers({ limit: 50 })).users.find(({ id }) => id === '7').sessions, 2)
  await client.revokeAll(7)
  assert.deepEqual(await client.listSessions(7), [])
  await client.signIn(7)
  assert.equal((await client.eraseUser(7)).sessions, 1)
  await client.signIn(8)
  assert.equal(await client.revokeMany({ all: true }), 1)
})

test('connections', async () => {
  for (const tokens of [
    { accessToken: 'a', refreshToken: 'r', params: { access_token: 'a', expires_in: 3600, scope: 'read', odd: {} } },
    { access_token: 'a', refresh_token: 'r', expires_in: 3600, scope: 'read', type: 'oauth' },
  ]) {
    await client.storeConnection('cy', 'acme', tokens, { username: 'cy' })
    await client.changeConnection('cy', 'acme', { email: 'cy@example.com' })
    const { access_token: token, scopes, username, email } = await client.accessToken('cy', 'acme')
    assert.deepEqual([token, scopes, username, email], ['a', ['read'], 'cy', 'cy@example.com'])
    assert.equal((await client.refreshToken('cy', 'acme', 'a')).access_token, 'r+')
    assert.deepEqual((await client.listConnections('cy')).map(({ state }) => state), ['connected'])
    assert.deepEqual((await client.listAllConnections({ provider: 'acme' })).connections.map(({ user }) => user), ['cy'])
    await client.disconnect('cy', 'acme')
    await assert.rejects(client.accessToken('cy', 'acme'), { code: 'not_connected' })
  }
  await assert.rejects(client.link('acme'), /embedded/)
  await assert.rejects(client.link('acme', { user: undefined }), TypeError)
  await assert.rejects(client.confirm('code', undefined), TypeError)
})

test('a consent link, at a shared server', async (t) => {
  const spare = createServer().listen(0, '127.0.0.1')
  await once(spare, 'listening')
  const address = `127.0.0.1:${spare.address().port}`
  await once(spare.close(), 'close')
  const token = 't'.repeat(16)
  const server = spawn(process.env.COATCHECK_BINARY, ['serve', '--config', 'api.yaml', '--store', 'memory:', '--listen', address, '--admin-listen', 'unix:api.sock'], {
    env: { COATCHECK_ADMIN_TOKEN: token, COATCHECK_PUBLIC_URL: `http://${address}` }, stdio: ['ignore', 'ignore', 'inherit'],
  })
  t.after(() => server.kill())
  const shared = new Client({ url: 'unix:api.sock', token })
  while (server.exitCode === null && !(await shared.listUsers().catch(() => false))) await sleep(10)

  const browser = request.agent(`http://${address}`)
  const link = new URL((await shared.link('acme', { user: 'dee', return_to: `${at}/back` })).url)
  const { searchParams } = new URL((await browser.get(link.pathname + link.search)).headers.location)
  const back = await browser.get(new URL(searchParams.get('redirect_uri')).pathname).query({ code: 'c', state: searchParams.get('state') })
  assert.equal((await shared.confirm(new URL(back.headers.location).searchParams.get('code'), 'dee')).user, 'dee')
  assert.equal((await shared.accessToken('dee', 'acme')).access_token, 'c+')
})

/** As an OAuth strategy's callback, it hands over the tokens before anyone is signed in. */
const strategy = () => new Strategy({ passReqToCallback: true }, (req, user, accessToken, done) => {
  req.coatcheck.keepTokens('acme', { accessToken, refreshToken: `${accessToken}-r`, params: { expires_in: 3600 } })
  done(null, user !== 'banned' && user)
})
const tokenOf = (req) => (req.query.rejected ? req.coatcheck.refreshToken('acme', req.query.rejected) : req.coatcheck.accessToken('acme'))
  .then((token) => token.access_token, (error) => error.code)

async function withExpress(keepSessionInfo) {
  const passport = new Passport().use(strategy())
  passport.serializeUser((user, done) => done(null, user))
  passport.deserializeUser((user, done) => done(null, user))
  const answer = async (req, res) => res.send(await tokenOf(req))
  return express().use(session(embedding), passport.session())
    .get('/', answer).post('/', passport.authenticate('local', { keepSessionInfo }), answer)
}

async function withFastify(keepSessionInfo) {
  const [app, passport] = [Fastify(), new Authenticator().use(strategy())]
  passport.registerUserSerializer(async (user) => user)
  passport.registerUserDeserializer(async (user) => user)
  await app.register(plugin, embedding).register(passport.initialize()).register(passport.secureSession())
  await app.get('/', tokenOf).post('/', { preValidation: passport.authenticate('local', { keepSessionInfo }) }, tokenOf).ready()
  return app.server
}

for (const start of [withExpress, withFastify]) {
  for (const keepSessionInfo of [false, true]) {
    test(`Passport's tokens go to the session that it signs in, ${start.name}(${keepSessionInfo})`, async () => {
      const app = await start(keepSessionInfo)
      const [phone, laptop] = [request.agent(app), request.agent(app)]
      const signIn = (agent, username, password) => agent.post('/').query({ username, password })
      await signIn(phone, 'banned', 'x').expect(401)
      await phone.get('/').expect('no_user')
      await signIn(phone, 'eve', 'a1').expect('a1')
      await signIn(laptop, 'eve', 'a2').expect('a2')
      await signIn(phone, 'banned', 'x').expect(401)
      await phone.get('/').expect('a1')
      await phone.get('/?rejected=a1').expect('a1-r+')
      await signIn(phone, 'eve', 'a3').expect('a3')
      await signIn(phone, 'fay', 'a4').expect('a4')
      await laptop.get('/').expect('a2')
      assert.deepEqual(await client.listConnections('eve'), [])
    })
  }
}

test("the manual's lines for passport-oauth2", async (t) => {
  t.mock.method(OAuth2Strategy.prototype, 'userProfile', (token, done) => done(null, { id: 'ida' }))
  const credentials = { authorizationURL: `${at}/a`, tokenURL: `${at}/t`, clientID: 'app' }
  const passport = new Passport()
  passport.serializeUser((user, done) => done(null, user))
  passport.deserializeUser((user, done) => done(null, user))
  passport.use(new OAuth2Strategy({ ...credentials, passReqToCallback: true }, (req, accessToken, refreshToken, params, profile, done) => {
    req.coatcheck.keepTokens('acme', { accessToken, refreshToken, params })
    done(null, profile)
  }))
  passport.use('connect', new OAuth2Strategy({ ...credentials, passReqToCallback: true }, async (req, accessToken, refreshToken, params, profile, done) => {
    await req.coatcheck.client.storeConnection(req.user.id, 'acme', { accessToken, refreshToken, params })
    done(null, profile)
  }))
  const answer = async (req, res) => res.send(await tokenOf(req))
  const agent = request.agent(express().use(session(embedding), passport.session())
    .get('/', answer).get('/in', passport.authenticate('oauth2'), answer).get('/connect', passport.authorize('connect'), answer))
  await agent.get('/in?code=own').expect('own+')
  await agent.get('/connect?code=lasting').expect('own+')
  await agent.get('/').query({ rejected: 'own+' }).expect('next+')
  assert.equal((await client.accessToken('ida', 'acme')).access_token, 'lasting+')
})

test("with the app's own login, tokens need the user to be set in the same request", async () => {
  const app = await Fastify().register(plugin, { ...embedding, user: (data) => data.userId })
  let work
  await app.get('/', tokenOf).post('/', async (req) => (await work(req.session, (token) => req.coatcheck.keepTokens('acme', { access_token: token }))) ?? '').ready()
  const agent = request.agent(app.server)
  for (const [want, step] of [
    ['no_user', (s, keep) => keep('x')],
    ['not_connected', (s) => { s.userId = 'gus' }],
    ['not_connected', (s, keep) => { keep('x'); s.n = 1 }],
    ['not_connected', async (s, keep) => { keep('x'); await s.regenerate(['userId']) }],
    ['a1', (s, keep) => { keep('a1'); s.userId = 'gus' }],
    ['a2', async (s, keep) => { s.userId = 'hal'; await s.save(); keep('a2') }],
    ['no_user', (s, keep) => { keep('x'); delete s.userId }],
  ]) {
    work = step
    await agent.post('/').expect(200)
    assert.equal((await agent.get('/')).text, want, String(step))
  }
})
