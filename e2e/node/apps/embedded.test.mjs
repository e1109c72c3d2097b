// The embedded child's life, with the binary in COATCHECK_BINARY. node_test.go runs this.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import session, { Client } from 'coatcheck'
import plugin from 'coatcheck/fastify'
import express from 'express'
import Fastify from 'fastify'
import request from 'supertest'

const [secret, newer] = ['a', 'b'].map((letter) => letter.repeat(32))
const source = resolve('node_modules/coatcheck')

/** An app's folder. Its binary notes each child's id in `pids`, and sockets go in `tmp`. */
function newHome(t) {
  const dir = mkdtempSync(join(tmpdir(), 'app'))
  t.after(() => rmSync(dir, { recursive: true }))
  mkdirSync(join(dir, 'tmp'))
  writeFileSync(join(dir, 'pids'), '')
  writeFileSync(join(dir, 'binary'), `#!/bin/sh\necho $$ >> pids\nexec "${process.env.COATCHECK_BINARY}" "$@"\n`, { mode: 0o700 })
  const start = (script, env) => spawn(process.execPath, ['-e', `const { Client } = require(${JSON.stringify(source)}); (async () => { ${script} })()
    .then(console.log, (error) => console.log(error.status, error.message))`], {
    cwd: dir, env: { ...process.env, COATCHECK_BINARY: join(dir, 'binary'), TMPDIR: join(dir, 'tmp'), ...env },
  })
  return {
    dir,
    start,
    children: () => readFileSync(join(dir, 'pids'), 'utf8').split('\n').length - 1,
    sockets: () => readdirSync(join(dir, 'tmp')),
    /** The child shares standard error, so this returns only when both processes have ended by themselves. */
    async run(script, env) {
      const app = start(script, env)
      return (await Promise.all([text(app.stdout), text(app.stderr)])).join('').trim()
    },
  }
}

const client = (options) => `const client = new Client(${JSON.stringify(options)});`

test('a session outlives the app and a change of secret, and nothing else does', async (t) => {
  const home = newHome(t)
  const token = await home.run(`${client({ embedded: true, secret })} return (await client.signIn('ada')).token`)
  const read = (secrets) => home.run(`${client({ embedded: true, secret: secrets })} return (await client.readSession('${token}')).user`)
  assert.equal(await read([newer, secret]), 'ada')
  assert.match(await read('c'.repeat(32)), /^500 coatcheck: the embedded server did not start/)
  assert.match(await read([undefined, secret]), /^500 .*needs a key/)
  assert.deepEqual(home.sockets(), [])
})

test('the child ends after kill -9 of its parent', async (t) => {
  const home = newHome(t)
  const app = home.start(`${client({ embedded: true, secret })} await client.signIn('ada'); setInterval(() => {}, 1000)`)
  await once(app.stdout, 'data')
  assert.equal(home.sockets().length, 1)
  app.kill('SIGKILL')
  await text(app.stderr)
  assert.deepEqual(home.sockets(), [])
})

test('a child that dies is started again, once', async (t) => {
  const home = newHome(t)
  assert.equal(await home.run(`${client({ embedded: true, secret })}
    const { token } = await client.signIn('ada')
    process.kill(Number(fs.readFileSync('pids', 'utf8')), 'SIGKILL')
    const sessions = await Promise.all([1, 2, 3].map(() => client.readSession(token)))
    return sessions.map(({ user }) => user).join()`), 'ada,ada,ada')
  assert.equal(home.children(), 2)
  assert.deepEqual(home.sockets(), [])
})

test('no child starts before the first call, nor for each call while it fails', async (t) => {
  const home = newHome(t)
  assert.equal(await home.run(`${client({ embedded: true })} new Client(); return 'made'`), 'made')
  assert.equal(home.children(), 0)
  assert.match(await home.run(`${client({ embedded: true })} await client.signIn('ada').catch(() => {}); await client.signIn('ada')`), /^500 .*needs a key/)
  assert.equal(home.children(), 1)
})

test('the first call says what is missing', async (t) => {
  const home = newHome(t)
  for (const [options, env, want] of [
    [{}, {}, /^500 .*no admin token.*embedded: true/],
    [{ token: 'a\r\nb' }, {}, /^500 .*printable/],
    [{}, { COATCHECK_ADMIN_TOKEN_FILE: 'absent' }, /^500 .*cannot be read/],
    [{}, { COATCHECK_ADMIN_TOKEN_FILE: 'pids', COATCHECK_ADMIN_TOKEN: 't' }, /^500 .*not both/],
    [{ embedded: 'memory' }, { COATCHECK_BINARY: '' }, /^500 .*has no binary/],
    [{ embedded: 'memory' }, { COATCHECK_BINARY: './absent' }, /^500 .*ENOENT/],
    [{ embedded: 'memory' }, { COATCHECK_BINARY: 'false' }, /^500 .*status 1/],
    [{ embedded: 'memory' }, { COATCHECK_BINARY: 'echo' }, /^500 .*not a coatcheck/],
    [{ embedded: 'memory', config: 'absent.yaml' }, {}, /^500 .*absent\.yaml/],
  ]) {
    assert.match(await home.run(`${client(options)} await client.signIn('ada')`, { COATCHECK_URL: 'unix:absent.sock', ...env }), want)
  }
})

test('the admin token may be in a file', async (t) => {
  const home = newHome(t)
  const env = { COATCHECK_ADMIN_TOKEN_FILE: join(home.dir, 'token') }
  writeFileSync(env.COATCHECK_ADMIN_TOKEN_FILE, `${secret}\n`)
  const server = spawn(process.env.COATCHECK_BINARY, ['serve', '--store', 'memory:', '--listen', '127.0.0.1:0', '--admin-listen', `unix:${home.dir}/api`], { env })
  try {
    while (!readdirSync(home.dir).includes('api') && server.exitCode === null) await sleep(10)
    assert.equal(await home.run(`${client({ url: 'unix:api' })} return (await client.signIn('ada')).user`, env), 'ada')
  } finally {
    server.kill('SIGKILL')
  }
})

test('copies of the package, as a bundler makes, share one child and find the binary', async (t) => {
  const home = newHome(t)
  cpSync(source, join(home.dir, 'bundle'), { recursive: true })
  mkdirSync(join(home.dir, 'node_modules/coatcheck/bin'), { recursive: true })
  symlinkSync(join(home.dir, 'binary'), join(home.dir, 'node_modules/coatcheck/bin/coatcheck'))
  assert.equal(await home.run(`${client({ embedded: 'memory' })}
    const other = new (require('./bundle').Client)({ embedded: 'memory', secret: 'unused' })
    return (await other.readSession((await client.signIn('ada')).token)).user`, { COATCHECK_BINARY: '' }), 'ada')
  assert.equal(home.children(), 1)
  assert.deepEqual(readdirSync(home.dir).sort(), ['binary', 'bundle', 'node_modules', 'pids', 'tmp'])
})

test("an app's own tests keep their cookie over plain HTTP", async () => {
  const options = { embedded: 'memory', user: (data) => data.userId }
  const count = (req) => String(Object.assign(req.session, { userId: 'ada', n: (req.session.n ?? 0) + 1 }).n)
  const fastify = await Fastify().register(plugin, options)
  await fastify.get('/', async (req) => count(req)).ready()
  const app = express().use(session(options)).get('/', (req, res) => res.send(count(req)))
  for (const server of [app, fastify.server]) {
    const agent = request.agent(server)
    await agent.get('/').expect('1')
    await agent.get('/').expect('2')
    await new Client({ embedded: 'memory' }).revokeAll('ada')
    await agent.get('/').expect('1')
  }
})

test('config without embedded is refused', () => {
  assert.throws(() => new Client({ config: 'coatcheck.yaml' }), /config is for an embedded server/)
})

test("the store outlasts a new build of Next.js's standalone server", async (t) => {
  const project = mkdtempSync(join(tmpdir(), 'next-'))
  t.after(() => rmSync(project, { recursive: true, force: true, maxRetries: 5 }))
  const buildAndRun = async (folder, call) => {
    rmSync(join(project, '.next'), { recursive: true, force: true })
    mkdirSync(join(project, folder), { recursive: true })
    const script = `const client = new (require('coatcheck').Client)({ embedded: true, secret: 's'.repeat(32) })
      process.chdir(process.argv[1])
      client.${call}.then(console.log)`
    const app = spawn(process.execPath, ['-e', script, join(project, folder)], { stdio: ['ignore', 'pipe', 'pipe'] })
    // The child has the same standard error, so this waits for it too.
    return (await Promise.all([text(app.stdout), text(app.stderr)])).join('').trim()
  }
  await buildAndRun('.next/standalone', "signIn('ada')")
  for (const folder of ['.next/standalone', '.next/standalone/apps/shop', '.']) {
    assert.equal(await buildAndRun(folder, "listSessions('ada').then((all) => all.length)"), '1', folder)
  }
})
