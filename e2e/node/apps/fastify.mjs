// The app of clients_test.go, in Fastify with its Passport.
import { Readable } from 'node:stream'
import { Authenticator } from '@fastify/passport'
import { CoatcheckError } from 'coatcheck'
import session from 'coatcheck/fastify'
import Fastify from 'fastify'

const login = { keepSessionInfo: true }
const passport = new Authenticator()
passport.registerUserSerializer(async (user) => user.id)
passport.registerUserDeserializer(async (id) => ({ id }))

const app = Fastify()
await app.register(session)
await app.register(passport.initialize())
await app.register(passport.secureSession())
app.setErrorHandler((error, request, reply) => reply.code(error instanceof CoatcheckError ? error.status : 500).send(error.message))

app.get('/session', async (request) => ({ user: request.user?.id ?? '', data: request.session }))
app.post('/set', async ({ query, session }) => {
  if (query.wait) await fetch(query.wait)
  session.set(query.key, query.value)
  return 'done'
})
app.post('/unset', async ({ query, session }) => session.set(query.key, undefined) ?? '')
app.post('/stream', async ({ query, session }) => {
  session.set(query.key, query.value)
  return Readable.from(['one', 'two'])
})
app.post('/count', ({ session }) => session.update((data) => (data.count = (data.count ?? 0) + 1)))
app.post('/login', async (request) => {
  await request.logIn({ id: request.query.user }, login)
  if (request.query.remember) request.session.cookie.maxAge = request.query.remember * 1000
  return ''
})
app.post('/logout', async (request) => {
  await request.logOut()
  return ''
})
app.get('/token', async ({ query, coatcheck }) => (await coatcheck.accessToken(query.provider)).access_token)

await app.listen({ port: Number(process.env.PORT), host: '127.0.0.1' })
