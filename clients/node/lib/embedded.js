'use strict'

// Runs coatcheck as this process's child. The child ends when its standard input closes, which it does however we die.

const { spawn } = require('node:child_process')
const { createHash } = require('node:crypto')
const { existsSync, rm } = require('node:fs')
const path = require('node:path')
const { createInterface } = require('node:readline')
const { CoatcheckError } = require('./error.js')

/** @import { Socket } from 'node:net' */
/** @import { ClientOptions } from '../index.js' */
/** @typedef {{memory: boolean, secrets: string[], config: string | undefined}} Embedding */
/** @typedef {{socket: string, token: string} | {error: string}} Answer */

/** A bundler may load this file several times, so the children are kept on globalThis, as plain data. */
const CHILDREN = Symbol.for('coatcheck.children.v1')
const START_LIMIT_MS = 30_000
/** How long a failure to start is remembered, so that each request does not start a process. */
const FAILURE_MS = 1000

/**
 * @param {ClientOptions} options
 * @returns {Embedding | undefined}
 */
function embeddingOf({ embedded = false, config, secret = [], url, token, tls }) {
  if (![true, false, 'memory'].includes(embedded)) throw new TypeError("coatcheck: embedded must be true, false or 'memory'")
  if (config !== undefined && typeof config !== 'string') throw new TypeError("coatcheck: config must be the path of coatcheck's settings")
  if (config && !embedded) throw new TypeError('coatcheck: config is for an embedded server: add embedded: true, or remove it')
  if (!embedded) return undefined
  for (const [name, value] of Object.entries({ url, token, tls })) {
    if (value !== undefined) throw new TypeError(`coatcheck: remove embedded or ${name}: an embedded server has no address and no admin token`)
  }
  const memory = embedded === 'memory'
  // A variable that is unset keeps its place, so that an older secret never becomes the first.
  const secrets = memory ? [] : [secret].flat().map((text) => text ?? '')
  if (!secrets.every((text) => typeof text === 'string')) throw new TypeError('coatcheck: with embedded, secret must be a string or a list of strings')
  return { memory, secrets, config: config && path.resolve(config) }
}

/**
 * @param {string} folder
 * @returns {string[]} The folder, and all that are above it.
 */
function upFrom(folder) {
  const parent = path.dirname(folder)
  return parent === folder ? [folder] : [folder, ...upFrom(parent)]
}

/** @returns {string | undefined} */
function findBinary() {
  if (process.env.COATCHECK_BINARY) return process.env.COATCHECK_BINARY
  // In a bundle this file has left its package, which is still where Node would look for it. Some bundlers also make up __dirname.
  const installed = [__dirname, process.cwd()].flatMap(upFrom).map((folder) => path.join(folder, 'node_modules', 'coatcheck'))
  return [path.dirname(__dirname), ...installed].map((folder) => path.join(folder, 'bin', 'coatcheck')).find((file) => existsSync(file))
}

/**
 * Next.js's standalone server moves into its build, where the next build would delete the store.
 * @returns {string | undefined} The project's folder, if this process is in such a build.
 */
function folderOutsideBuild() {
  const build = upFrom(process.cwd()).find((folder) => folder.endsWith('/.next/standalone'))
  return build && path.resolve(build, '../..')
}

/**
 * @param {string} line
 * @returns {Answer}
 */
function parseAnswer(line) {
  try {
    const answer = JSON.parse(line)
    if (answer.error || answer.socket) return answer
  } catch {
    // The error below says all that we know.
  }
  return { error: 'the program is not a coatcheck that can be embedded: check COATCHECK_BINARY' }
}

/**
 * @param {Embedding} embedding
 * @param {() => void} onDeath Called if a child that has started ends.
 * @returns {Promise<Answer>}
 */
async function start({ memory, secrets, config }, onDeath) {
  if (process.platform === 'win32') return { error: 'Node has no Unix sockets on Windows. Run `coatcheck serve`, and remove embedded' }
  const binary = findBinary()
  if (!binary) return { error: "this package has no binary: install the one for this platform, or set COATCHECK_BINARY to the binary's path" }

  // Detached, so that Ctrl-C reaches only the app, which can then finish its requests.
  const child = spawn(binary, config ? ['embed', '--config', config] : ['embed'], { cwd: folderOutsideBuild(), detached: true, stdio: ['pipe', 'pipe', 'inherit'] })
  /** @type {NodeJS.Timeout | undefined} */
  let timer
  /** @type {Answer} */
  const answer = await new Promise((resolve) => {
    child.on('error', (error) => resolve({ error: `${error.message}. COATCHECK_BINARY, if it is set, must be the binary's path` }))
    child.on('close', (status, signal) => resolve({ error: `it ended with ${signal ?? `status ${status}`}: see standard error` }))
    timer = setTimeout(resolve, START_LIMIT_MS, { error: 'it gave no answer in time' })
    if (!child.pid) return
    createInterface(child.stdout).once('line', (line) => resolve(parseAnswer(line)))
    child.stdin.on('error', () => {}) // it has ended, which close reports
    child.stdin.write(`${JSON.stringify({ secrets, memory })}\n`)
  })
  clearTimeout(timer)

  child.unref()
  for (const pipe of [child.stdin, child.stdout]) /** @type {Socket | undefined} */ (pipe)?.unref()
  if ('error' in answer) {
    child.stdin?.destroy()
    return answer
  }
  /** @returns {void} */
  const bury = () => {
    onDeath()
    rm(path.dirname(answer.socket), { recursive: true, force: true }, () => {}) // a folder that stays does no harm
  }
  const hasEnded = child.exitCode !== null || child.signalCode !== null
  if (hasEnded) bury()
  else child.once('exit', bury)
  return answer
}

/**
 * Says how to reach the child that has these settings, and starts it if it is not running.
 * @param {Embedding} embedding
 * @returns {Promise<{socket: string, token: string}>}
 */
async function reachChild(embedding) {
  /** @type {Map<string, Promise<Answer>>} */
  const children = (Object(globalThis)[CHILDREN] ??= new Map())
  const key = createHash('sha256').update(JSON.stringify(embedding)).digest('hex')
  let starting = children.get(key)
  if (!starting) {
    const forget = () => children.delete(key)
    starting = start(embedding, forget).catch((error) => ({ error: String(error.message) }))
    starting.then((answer) => 'error' in answer && setTimeout(forget, FAILURE_MS).unref())
    children.set(key, starting)
  }
  const answer = await starting
  if ('error' in answer) throw new CoatcheckError('not_configured', 500, `the embedded server did not start: ${answer.error}`)
  return answer
}

module.exports = { embeddingOf, reachChild }
