// A cart, and a login of the app's own. README.md says how to run it.
import session from 'coatcheck/fastify'
import Fastify from 'fastify'
import { ITEMS, page } from './page.mjs'

const app = Fastify({ logger: { level: 'warn' } })
await app.register(session, {
  embedded: true,
  secret: process.env.SESSION_SECRET,
  user: (data) => data.userId,
  cookie: { secure: false }, // plain HTTP: leave this option out in production
})
app.addContentTypeParser('application/x-www-form-urlencoded', { parseAs: 'string' }, (request, body, done) => done(null, body))

app.get('/', async (request, reply) => {
  reply.type('text/html; charset=utf-8').header('Cache-Control', 'no-store')
  return page({ user: request.session.get('userId'), cart: request.session.get('cart'), failed: request.url.endsWith('?failed') })
})

for (const item of ITEMS) {
  app.post(`/cart/${item}`, async (request, reply) => {
    await request.session.update((data) => {
      data.cart = [...(data.cart ?? []), item]
    })
    return reply.redirect('/', 303)
  })
}

app.post('/login', async (request, reply) => {
  const form = new URLSearchParams(String(request.body))
  const username = form.get('username')
  if (!username || form.get('password') !== 'demo') return reply.redirect('/?failed', 303)
  request.session.set('userId', username) // a change of user gets a new token by itself
  if (form.has('remember')) request.session.cookie.maxAge = 30 * 24 * 60 * 60 * 1000
  return reply.redirect('/', 303)
})

app.post('/logout', async (request, reply) => {
  await request.session.destroy()
  return reply.redirect('/', 303)
})

await app.listen({ port: Number(process.env.PORT ?? 3000), host: '127.0.0.1' })
