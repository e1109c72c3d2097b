'use strict'

const { readFileSync } = require('node:fs')
const { CoatcheckError } = require('./error.js')

/**
 * @param {string} message
 * @param {unknown} [cause]
 * @returns {CoatcheckError}
 */
function unusable(message, cause) {
  return new CoatcheckError('not_configured', 500, message, { cause })
}

/**
 * @param {string} file
 * @returns {string}
 */
function readToken(file) {
  try {
    return readFileSync(file, 'utf8')
  } catch (error) {
    throw unusable('the file that COATCHECK_ADMIN_TOKEN_FILE names cannot be read', error)
  }
}

/**
 * Finds the admin token.
 * @param {string | undefined} option
 * @param {NodeJS.ProcessEnv} env
 * @returns {string}
 */
function adminToken(option, { COATCHECK_ADMIN_TOKEN: variable, COATCHECK_ADMIN_TOKEN_FILE: file }) {
  if (option === undefined && variable && file) throw unusable('set COATCHECK_ADMIN_TOKEN or COATCHECK_ADMIN_TOKEN_FILE, and not both')
  const token = (option ?? (file ? readToken(file) : variable))?.trim()
  if (!token) {
    throw unusable('there is no admin token: set COATCHECK_ADMIN_TOKEN, COATCHECK_ADMIN_TOKEN_FILE or the token option. '
      + 'To run coatcheck inside this app, pass embedded: true')
  }
  if (/[^ -~]/.test(token)) throw unusable('the admin token must be printable ASCII')
  return token
}

module.exports = { adminToken }
