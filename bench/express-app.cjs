// One Express app, with either session library. NODE_PATH names e2e/node/node_modules.
// Usage: node express-app.cjs PORT coatcheck|express-session URL
const { RedisStore } = require('connect-redis')
const express = require('express')
const expressSession = require('express-session')
const { createClient } = require('redis')
const coatcheck = require('../clients/node')

const [port, library, url] = process.argv.slice(2)
const options = { rolling: true, cookie: { secure: false, maxAge: 30 * 60 * 1000 } }

async function sessions() {
  if (library === 'coatcheck') return coatcheck({ ...options, url, user: (data) => data.passport?.user })
  const store = new RedisStore({ client: await createClient({ url }).connect() })
  return expressSession({ ...options, store, secret: 'a secret for a benchmark', resave: false, saveUninitialized: false })
}

sessions().then((middleware) => express()
  .use(middleware)
  .post('/login', express.json(), (req, res) => {
    req.session.passport = { user: req.query.user }
    req.session.profile = req.body
    res.end()
  })
  .get('/me', (req, res) => {
    const user = req.session.passport?.user
    if (user) res.send(`${user} ${req.session.profile.Name}`)
    else res.sendStatus(401)
  })
  .listen(Number(port), '127.0.0.1'))
