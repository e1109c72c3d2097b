// A cart, and a login with Passport. README.md says how to run it.
import session from 'coatcheck'
import express from 'express'
import passport from 'passport'
import { Strategy } from 'passport-local'
import { ITEMS, page } from './page.mjs'

passport.use(new Strategy((name, password, done) => done(null, password === 'demo' && name)))
passport.serializeUser((name, done) => done(null, name))
passport.deserializeUser((/** @type {string} */ name, done) => done(null, name))

const app = express()
app.use(express.urlencoded())
app.use(session({
  embedded: true,
  secret: process.env.SESSION_SECRET,
  cookie: { secure: false }, // plain HTTP: leave this option out in production
}))
app.use(passport.session())

app.get('/', (req, res) => {
  res.set('Cache-Control', 'no-store')
  res.send(page({ user: req.user && String(req.user), cart: req.session.cart, failed: 'failed' in req.query }))
})

app.post('/cart/:item', async (req, res, next) => {
  if (!ITEMS.includes(req.params.item)) return next()
  await req.session.update((data) => {
    data.cart = [...(data.cart ?? []), req.params.item]
  })
  res.redirect(303, '/')
})

// keepSessionInfo keeps a guest's cart.
app.post('/login', passport.authenticate('local', { keepSessionInfo: true, failureRedirect: '/?failed' }), (req, res) => {
  if (req.body.remember) req.session.cookie.maxAge = 30 * 24 * 60 * 60 * 1000
  res.redirect(303, '/')
})

app.post('/logout', (req, res, next) => {
  req.logout((error) => (error ? next(error) : res.redirect(303, '/')))
})

app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1')
