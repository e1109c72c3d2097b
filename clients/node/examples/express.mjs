// A cart, and a login with Passport. Any name signs in, with the password "demo".
import session from 'coatcheck'
import express from 'express'
import passport from 'passport'
import { Strategy } from 'passport-local'

passport.use(new Strategy((id, password, done) => done(null, password === 'demo' && { id })))
passport.serializeUser((user, done) => done(null, user))
passport.deserializeUser((/** @type {Express.User} */ user, done) => done(null, user))

const app = express()
app.use(express.urlencoded())
app.use(session({ cookie: { secure: false } })) // plain HTTP: leave this option out in production
app.use(passport.session())

app.get('/', (req, res) => {
  res.json({ user: req.user ?? null, cart: req.session.cart ?? [] })
})

app.post('/cart/:item', async (req, res) => {
  await req.session.update((data) => {
    data.cart = [...(data.cart ?? []), req.params.item]
  })
  res.redirect(303, '/')
})

// keepSessionInfo keeps a guest's cart.
app.post('/login', passport.authenticate('local', { keepSessionInfo: true }), (req, res) => {
  if (req.body.remember) req.session.cookie.maxAge = 30 * 24 * 60 * 60 * 1000
  res.redirect(303, '/')
})

app.post('/logout', (req, res, next) => {
  req.logout((error) => (error ? next(error) : res.redirect(303, '/')))
})

app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1')
