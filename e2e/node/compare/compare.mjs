// Runs each scenario on the original library and on ours. They must see the same, but for the declared differences.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { describe, test } from 'node:test'
import { differences } from './differences.mjs'
import * as express from './express.mjs'
import * as fastify from './fastify.mjs'
import { scenarios } from './scenarios.mjs'
import { startSite } from './site.mjs'

async function observe(framework, isOurs, { setup, run }) {
  let site
  try {
    site = await startSite(framework, isOurs, setup)
  } catch (error) {
    if (error instanceof TypeError) return { refused: true }
    throw error
  }
  try {
    const seen = await run(site.browser(), site)
    assert.equal(typeof seen, 'object', `${isOurs ? 'ours' : 'the original'} answered ${seen}: ${site.errors}`)
    return JSON.parse(JSON.stringify(seen))
  } finally {
    site.close()
  }
}

const cases = [express, fastify].flatMap((framework) =>
  scenarios.filter(({ frameworks }) => frameworks.includes(framework.name)).map((scenario) => ({ framework, scenario, title: `${framework.name}: ${scenario.name}` })))

/** A difference names its scenario with the framework, or without it for both. */
const declaredFor = ({ scenario, title }) => differences.flatMap(({ ours }) => ours[title] ?? ours[scenario.name] ?? [])

function compare(each) {
  test(each.title, { timeout: 60_000 }, async (t) => {
    const [original, ours] = await Promise.all([false, true].map((isOurs) => observe(each.framework, isOurs, each.scenario)))
    if (original.tooBusy || ours.tooBusy) return t.skip('the machine is too busy to keep time')
    let expected = original
    for (const declared of declaredFor(each)) {
      for (const [key, value] of Object.entries(declared)) assert.notDeepEqual(original[key], value, `${key} is declared to differ, but does not`)
      const endsEarly = declared.refused || declared.threw
      expected = endsEarly ? declared : { ...expected, ...declared }
    }
    assert.deepEqual(ours, JSON.parse(JSON.stringify(expected)), `ours ${JSON.stringify(ours)}, expected ${JSON.stringify(expected)}`)
  })
}

describe('scenarios', { concurrency: 8 }, () => cases.filter(({ scenario }) => !scenario.setup.timed).forEach(compare))
describe('scenarios that wait', { concurrency: true }, () => cases.filter(({ scenario }) => scenario.setup.timed).forEach(compare))

describe('each difference', () => {
  const manual = readFileSync(process.env.MANUAL, 'utf8')
  const known = new Set(cases.flatMap(({ scenario, title }) => [scenario.name, title]))
  for (const { line, ours } of differences) {
    test(line, () => {
      assert.ok(manual.includes(line), 'the manual lacks this line')
      for (const name of Object.keys(ours)) assert.ok(known.has(name), `no scenario is named ${name}`)
    })
  }
})
