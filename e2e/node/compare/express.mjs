// The one Express app. Only the session library and its options vary.
import { once } from 'node:events'
import { promisify } from 'node:util'
import coatcheck from 'coatcheck'
import flash from 'connect-flash'
import cookieParser from 'cookie-parser'
import express from 'express'
import original from 'express-session'
import { Passport } from 'passport'
import { Strategy } from 'passport-local'

export const name = 'Express'
export const required = { secret: 'a secret', resave: false, saveUninitialized: false }

export const logIn = (req, id, options = {}) => promisify(req.logIn).call(req, { id }, options)
export const logOut = (req, options = {}) => promisify(req.logOut).call(req, options)

export async function start({ isOurs, options, handlers, errors, withPassport, trustProxy = true, extend }) {
  const app = express().set('trust proxy', trustProxy).set('env', 'test')
  const sessions = isOurs ? coatcheck({ onError: (error) => errors.push(error), ...options }) : original(options)
  const passport = new Passport()
  app.use(express.urlencoded(), sessions, cookieParser(), flash())
  if (withPassport) {
    passport.use(new Strategy((id, password, done) => done(null, password === 'right' && { id }, { message: 'wrong password' })))
    passport.serializeUser((user, done) => done(null, user.id))
    passport.deserializeUser((id, done) => done(null, { id }))
    app.use(passport.session())
    app.post('/login', passport.authenticate('local', { successRedirect: '/', failureRedirect: '/login', failureFlash: true }))
  }
  await extend?.(app, { sessions, passport })
  app.all('/raw', (req, res, next) => handlers[req.headers['x-handler']](req, res, next))
  app.use(async (req, res) => res.json({ value: await handlers[req.headers['x-handler']](req, res) }))
  app.use((error, req, res, next) => {
    errors.push(error)
    next(error)
  })
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  return { server, sessions }
}
