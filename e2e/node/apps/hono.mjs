// The manual's recipes for coatcheck/web and for Hono, and a login.
import coatcheck from 'coatcheck/web'
import { Hono } from 'hono'

export const sessions = coatcheck({ embedded: true, secret: process.env.SESSION_SECRET, user: (data) => data.userId })

export const handler = (request) => sessions.handle(request, ({ session }) => {
  session.views = (session.views ?? 0) + 1
  return Response.json(session.views)
})

export const app = new Hono()

app.use(async (c, next) => {
  const response = await sessions.handle(c.req.raw, async (visit) => {
    c.set('visit', visit)
    await next()
    if (c.error) await visit.session.reload() // Hono has caught it: drop the changes
    return c.res
  })
  c.res = undefined // or Hono puts the old response's headers over ours
  c.res = response
})
app.get('/', (c) => c.text(c.var.visit.session.userId ?? 'guest'))

app.post('/login/:user', (c) => {
  c.var.visit.session.userId = c.req.param('user')
  c.header('Set-Cookie', 'theme=dark')
  c.header('Cache-Control', 'public')
  return c.redirect('/')
})

app.post('/broken/:user', async (c) => {
  const { session } = c.var.visit
  session.userId = c.req.param('user')
  if (c.req.query('then')) await session[c.req.query('then')]()
  throw new Error('the second factor is wrong')
})
app.onError((error, c) => c.text(error.message, 500))
