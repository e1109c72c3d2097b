'use strict'

// Changes are found by comparing each top-level key's JSON. A key that the app
// leaves alone is never sent, so it keeps even what JavaScript cannot represent.

/** @import { Data } from '../index.js' */
/** @typedef {Map<string, string>} Snapshot The JSON of each key. */
/** @typedef {{set: Snapshot, unset: string[]}} Changes */

/**
 * @param {Data} data
 * @param {(key: string) => boolean} isData
 * @returns {Snapshot}
 */
function snapshot(data, isData) {
  /** @type {Snapshot} */
  const result = new Map()
  for (const key of Object.keys(data ?? {})) {
    const json = isData(key) ? JSON.stringify(data[key]) : undefined
    if (json !== undefined) result.set(key, json)
  }
  return result
}

/**
 * @param {Snapshot} before
 * @param {Snapshot} after
 * @returns {Changes}
 */
function changesBetween(before, after) {
  return {
    set: new Map([...after].filter(([key, json]) => before.get(key) !== json)),
    unset: [...before.keys()].filter((key) => !after.has(key)),
  }
}

/**
 * @param {Snapshot} a
 * @param {Snapshot} b
 * @returns {boolean}
 */
function isSame(a, b) {
  if (a.size !== b.size) return false
  for (const [key, json] of a) {
    if (b.get(key) !== json) return false
  }
  return true
}

/**
 * @param {Snapshot} values
 * @returns {Data}
 */
function restore(values) {
  return JSON.parse(encodeSnapshot(values))
}

/**
 * @param {Snapshot} values
 * @returns {string}
 */
function encodeSnapshot(values) {
  return `{${[...values].map(([key, json]) => `${JSON.stringify(key)}:${json}`).join(',')}}`
}

/**
 * Returns the JSON of an object, some of whose members are snapshots.
 * @param {object} body
 * @returns {string}
 */
function encode(body) {
  const members = Object.entries(body).filter(([, value]) => value !== undefined)
  return encodeSnapshot(new Map(members.map(([name, value]) => [name, value instanceof Map ? encodeSnapshot(value) : JSON.stringify(value)])))
}

module.exports = { changesBetween, encode, isSame, restore, snapshot }
