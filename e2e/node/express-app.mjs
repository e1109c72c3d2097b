// An app to move away from: express-session with connect-redis.
// Usage: node express-app.mjs PORT REDIS_URL SECRET
import { RedisStore } from 'connect-redis'
import express from 'express'
import session from 'express-session'
import { createClient } from 'redis'

const [port, url, secret] = process.argv.slice(2)
const client = await createClient({ url }).connect()

express()
  .use(session({
    store: new RedisStore({ client }),
    secret,
    resave: false,
    saveUninitialized: false,
    cookie: { maxAge: 30 * 60 * 1000 },
  }))
  .get('/login', (req, res) => {
    req.session.passport = { user: { id: req.query.user } }
    // Saved first, so that the record is there when the cookie arrives.
    req.session.save(() => res.end())
  })
  .get('/me', (req, res) => res.send(req.session.passport?.user.id ?? ''))
  .listen(Number(port), '127.0.0.1')
