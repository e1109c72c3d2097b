// The app of clients_test.go, in Express with Passport, and more routes for node_test.go.
// OPTIONS has the middleware's options as JSON.
const { readFileSync } = require('node:fs')
const { Readable } = require('node:stream')
const session = require('coatcheck')
const compression = require('compression')
const express = require('express')
const passport = require('passport')
const { Strategy } = require('passport-local')

const options = JSON.parse(process.env.OPTIONS ?? '{}')
const login = { keepSessionInfo: true }
if (process.env.CA_FILE) options.tls = { ca: readFileSync(process.env.CA_FILE) }

passport.use(new Strategy({ usernameField: 'user', passwordField: 'user' }, (id, password, done) => done(null, { id })))
passport.serializeUser((user, done) => done(null, user))
passport.deserializeUser((user, done) => done(null, user))

const app = express()
app.use('/outer', compression({ filter: () => true }))
app.use(session(options))
app.use('/inner', compression({ filter: () => true }))
app.use(passport.session())
app.use(async (req, res, next) => {
  if (req.query.wait) await fetch(req.query.wait)
  if (req.query.key && req.path !== '/unset') req.session[req.query.key] = req.query.value
  next()
})

app.get('/session', (req, res) => res.json({ user: req.user?.id ?? '', data: req.session }))
app.post('/set', (req, res) => res.send('done'))
app.post('/unset', (req, res) => {
  delete req.session[req.query.key]
  res.end()
})
app.post('/stream', (req, res) => Readable.from(['one', 'two']).pipe(res))
app.post('/count', async (req, res) => res.json(await req.session.update((data) => (data.count = (data.count ?? 0) + 1))))
app.post('/login', passport.authenticate('local', login), (req, res) => {
  if (req.query.remember) req.session.cookie.maxAge = req.query.remember * 1000
  res.end()
})
app.post('/logout', (req, res, next) => req.logout(login, (error) => (error ? next(error) : res.end())))
app.get('/token', async (req, res) => res.send((await req.coatcheck.accessToken(req.query.provider)).access_token))

const large = () => Readable.from(Array.from({ length: 64 }, () => Buffer.alloc(32 * 1024, 'x')))
app.get(['/large', '/outer/large', '/inner/large'], (req, res) => large().pipe(res))
app.get('/file', (req, res) => res.sendFile(__filename))
app.get('/redirect', (req, res) => res.redirect('/session'))
app.get('/head', (req, res) => res.writeHead(200, { 'Set-Cookie': 'theme=dark', 'Cache-Control': 'public', Vary: 'Origin' }).end())
app.get('/flush', (req, res) => {
  res.flushHeaders()
  res.end()
})
app.get('/late', (req, res) => {
  res.write('one', () => {
    req.session.late = 'v'
    res.end('two')
  })
})
app.get('/ids', (req, res) => res.json([req.session.id, req.sessionID]))
app.post('/push', (req, res) => res.json((req.session.cart ??= []).push(req.query.item)))
app.post('/destroy', (req, res) => req.session.destroy(() => res.end()))
app.post('/regenerate', (req, res) => req.session.touch().regenerate(() => res.end()))
app.post('/reload', (req, res) => req.session.reload(() => res.send(req.session.cart)))
app.post('/become', (req, res) => {
  req.session.cart = req.session.cart || []
  req.session.passport.user = { id: req.query.user }
  res.end()
})
app.post('/goodbye', (req, res) => req.logout(() => {
  req.session.flash = 'bye'
  res.end()
}))
app.post('/circular', (req, res) => {
  req.session.self = req.session
  res.end()
})

app.listen(Number(process.env.PORT), '127.0.0.1')
