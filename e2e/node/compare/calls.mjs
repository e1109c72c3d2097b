// Makes short sequences of calls on a response, right and wrong. Ours must not end the process, or leave a
// browser waiting, where the original does not. This is no node:test file, since it catches uncaught errors itself.
// For a wider search, set SEED and SEQUENCES.
import { AsyncLocalStorage } from 'node:async_hooks'
import { Readable } from 'node:stream'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import * as express from './express.mjs'
import * as fastify from './fastify.mjs'
import { startSite } from './site.mjs'

const LONGER_SEQUENCES = Number(process.env.SEQUENCES ?? 150)
const PATIENCE = 5000
const SHORT_PATIENCE = 400

const fault = () => new Error('a fault')
const common = {
  send: (res) => res.send('sent'),
  redirect: (res) => res.redirect('/next'),
  throw: () => {
    throw fault()
  },
  change: (res, req) => req.session && (req.session.late = 1),
  save: (res, req) => req.session?.save(() => {}),
  logout: (res, req) => req.session?.destroy(() => {}),
}
const raw = (of) => ({
  write: (res) => of(res).write('part'),
  end: (res) => of(res).end('last'),
  writeHead: (res) => of(res).writeHead(201),
  destroy: (res) => of(res).destroy(),
})
const calls = {
  Express: {
    ...common,
    ...raw((res) => res),
    flushHeaders: (res) => res.flushHeaders(),
    setHeader: (res) => res.setHeader('X-Late', 'yes'),
    nextError: (res, req, next) => next(fault()),
    sendIfFree: (res) => res.headersSent || res.send('free'),
    badChunk: (res) => res.end(42),
    badStatus: (res) => res.writeHead(42),
  },
  Fastify: {
    ...common,
    ...raw((reply) => reply.raw),
    hijack: (reply) => reply.hijack(),
    sendError: (reply) => reply.send(fault()),
    sendStream: (reply) => reply.send(Readable.from(['one', 'two'])),
    sendIfFree: (reply) => reply.sent || reply.send('free'),
    notFound: (reply) => reply.callNotFound(),
  },
}

/** Where the calls are made. In a callback, nothing catches what they throw. */
const places = {
  handler: (steps) => void steps.forEach((step) => step()),
  callback: (steps) => void setImmediate(() => steps.forEach((step) => step())),
  'async handler': async (steps) => {
    for (const step of steps) {
      step()
      await nextTurn()
    }
  },
}
const hookPlaces = { preValidation: places.handler, 'async preValidation': places['async handler'] }

/** What the request does to the session first. */
const starts = {
  guest: () => {},
  'changed guest': (req) => (req.session.n = 1),
  user: () => {},
  'changed user': (req) => (req.session.n = Math.random()),
  'change that fails': (req) => (req.session.text = 'x'.repeat(20_000)), // too large for a new guest
}

let seed = Number(process.env.SEED ?? 1)
function pick(list) {
  seed = (seed * 48271) % 0x7fffffff
  return list[seed % list.length]
}

/** What other seeds have found. */
const pastFaults = {
  Express: [],
  Fastify: [
    { sequence: ['sendStream', 'writeHead', 'send'], place: 'preValidation', start: 'guest' },
    { sequence: ['sendStream', 'write', 'send'], place: 'preValidation', start: 'user' },
    { sequence: ['sendStream', 'end', 'end'], place: 'callback', start: 'changed guest' },
  ],
}

/** Each call alone in every setting; each pair after a change, and in one more setting; and some longer ones. */
function* trialsFor(framework) {
  const names = Object.keys(calls[framework.name])
  const where = Object.keys({ ...places, ...(framework === fastify && hookPlaces) })
  const anyhow = (sequence) => ({ sequence, place: pick(where), start: pick(Object.keys(starts)) })
  yield* pastFaults[framework.name]
  for (const first of names) {
    for (const place of where) for (const start of Object.keys(starts)) yield { sequence: [first], place, start }
    for (const second of names) {
      yield { sequence: [first, second], place: pick(where), start: 'changed guest' }
      yield anyhow([first, second])
    }
  }
  for (let i = 0; i < LONGER_SEQUENCES; i++) yield anyhow(Array.from({ length: pick([3, 4]) }, () => pick(names)))
}

const current = new AsyncLocalStorage()
const failures = []
for (const event of ['uncaughtException', 'unhandledRejection']) {
  process.on(event, (error) => {
    const outcome = current.getStore()
    if (!outcome) return void failures.push(`outside any request: ${error.stack}`)
    outcome.crash ??= error
    outcome.giveUp.abort()
  })
}

const ANSWERING = ['send', 'redirect', 'end', 'destroy', 'sendIfFree', 'sendError', 'sendStream', 'notFound', 'nextError']

async function attempt(site, { sequence, place, start }, patience) {
  const outcome = { giveUp: new AbortController() }
  const browser = site.browser()
  if (start.includes('user')) await browser.set({ userId: 'ada' })
  // A sequence that gives no answer is finished as an app would finish it.
  const last = site.name === 'Express' ? 'end' : 'send'
  const all = sequence.some((name) => ANSWERING.includes(name)) ? sequence : [...sequence, last]
  const inHook = place in hookPlaces
  let timer
  function handler(req, res, next) {
    // What follows from this request, in the framework too, is charged to this trial.
    current.enterWith(outcome)
    timer = setTimeout(() => outcome.giveUp.abort(), patience)
    starts[start](req)
    const done = { ...places, ...hookPlaces }[place](all.map((name) => () => calls[site.name][name](res, req, next)))
    if (place === 'preValidation') next()
    return done
  }
  const path = inHook ? `/${place.replace(' ', '-')}` : '/raw'
  await browser.send('POST', handler, { path, signal: outcome.giveUp.signal }).catch(() => {}) // Many sequences cut the connection.
  clearTimeout(timer)
  outcome.answered = !outcome.giveUp.signal.aborted
  return outcome
}

async function runAll(site, trials, patienceFor) {
  const outcomes = []
  const queue = trials.entries()
  await Promise.all(Array.from({ length: 48 }, async () => {
    for (const [i, trial] of queue) outcomes[i] = await attempt(site, trial, patienceFor(i))
  }))
  await sleep(300) // for saves that outlive their connections
  return outcomes
}

async function startWithHooks(framework, isOurs) {
  const run = (request, ...rest) => site.handlers[request.headers['x-handler']](request, ...rest)
  function extend(app) {
    if (framework !== fastify) return
    app.post('/preValidation', { preValidation: (request, reply, done) => run(request, reply, done) }, async () => 'guarded')
    app.post('/async-preValidation', { preValidation: async (request, reply) => run(request, reply) }, async () => 'guarded')
  }
  const site = await startSite(framework, isOurs, { extend })
  return site
}

const framework = { express, fastify }[process.argv[2]]
const trials = [...trialsFor(framework)]
const [original, ours] = [await startWithHooks(framework, false), await startWithHooks(framework, true)]

/** Gives the trials in which ours does worse, each with its fault. */
async function findFaults(list) {
  const theirs = await runAll(original, list, () => SHORT_PATIENCE)
  const survived = list.map((trial, i) => ({ ...trial, answered: theirs[i].answered })).filter((trial, i) => !theirs[i].crash)
  const outcomes = await runAll(ours, survived, (i) => (survived[i].answered ? PATIENCE : SHORT_PATIENCE))
  const faults = survived.flatMap((trial, i) => {
    if (outcomes[i].crash) return { ...trial, fault: `ends the process: ${outcomes[i].crash.message}` }
    return trial.answered && !outcomes[i].answered ? { ...trial, fault: 'gets no answer' } : []
  })
  return { survived: survived.length, faults }
}

const { survived, faults: suspects } = await findFaults(trials)
// Whether the original survives a wrong call can depend on timing, so a fault must show twice.
const { faults } = suspects.length > 0 ? await findFaults(suspects) : { faults: [] }
for (const { sequence, place, start, fault } of faults) failures.push(`${sequence.join(', ')} (${place}, ${start}) ${fault}`)
if (survived === trials.length || survived < trials.length / 2) failures.push('the original should survive most sequences, but not all')
console.log(`${framework.name}: the original survived ${survived} of ${trials.length} sequences, and ours failed ${failures.length}`)
for (const failure of failures) console.log(failure)
process.exitCode = failures.length > 0 ? 1 : 0
process.stdout.write('', () => process.exit())
