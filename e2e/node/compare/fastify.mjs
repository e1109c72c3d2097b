// The one Fastify app. Only the session library and its options vary.
import cookie from '@fastify/cookie'
import formbody from '@fastify/formbody'
import { Authenticator } from '@fastify/passport'
import original from '@fastify/session'
import coatcheck from 'coatcheck/fastify'
import Fastify from 'fastify'
import { Strategy } from 'passport-local'

export const name = 'Fastify'
export const required = { secret: 'a secret of at least thirty-two characters', saveUninitialized: false }

export const logIn = (request, id, options) => request.logIn({ id }, options)
export const logOut = (request) => request.logOut()

/** The original's own store shares objects between requests. One in production keeps JSON. */
class JSONMap extends Map {
  set(id, session) {
    return super.set(id, JSON.stringify(session))
  }

  get(id) {
    return JSON.parse(super.get(id) ?? 'null')
  }
}

export async function start({ isOurs, options, handlers, errors, withPassport, authenticator, trustProxy = true, extend }) {
  const stream = { write: (line) => errors.push(new Error(line)) }
  const app = Fastify({ trustProxy, logger: { level: 'warn', stream } })
  const passport = new Authenticator(authenticator)
  await app.register(cookie).register(formbody)
  if (isOurs) await app.register(coatcheck, options)
  else await app.register(original, { store: new original.Store(new JSONMap()), ...options })
  app.addHook('onError', async (request, reply, error) => void errors.push(error))
  if (withPassport) {
    passport.use(new Strategy((id, password, done) => done(null, password === 'right' && { id })))
    passport.registerUserSerializer(async (user) => user.id)
    passport.registerUserDeserializer(async (id) => ({ id }))
    await app.register(passport.initialize())
    await app.register(passport.secureSession())
    const preValidation = passport.authenticate('local', { successRedirect: '/', failureRedirect: '/login', failureFlash: 'wrong password' })
    app.post('/login', { preValidation }, (request, reply) => handlers[request.headers['x-handler']](request, reply))
  }
  await extend?.(app, { passport })
  app.all('/raw', (request, reply) => handlers[request.headers['x-handler']](request, reply))
  app.all('/*', async (request, reply) => ({ value: await handlers[request.headers['x-handler']](request, reply) }))
  await app.listen({ port: 0, host: '127.0.0.1' })
  return { server: app.server, app }
}
