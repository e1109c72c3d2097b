// The app of clients_test.go, in Connect, with a login of its own.
import session from 'coatcheck'
import connect from 'connect'

const routes = {
  '/session': (req) => JSON.stringify({ user: req.session.userId ?? '', data: req.session }),
  '/set': async (req, query) => {
    if (query.wait) await fetch(query.wait)
    req.session[query.key] = query.value
  },
  '/unset': (req, query) => {
    delete req.session[query.key]
  },
  '/stream': (req, query, res) => {
    req.session[query.key] = query.value
    res.write('one')
    return 'two'
  },
  '/count': (req) => req.session.update((data) => String((data.count = (data.count ?? 0) + 1))),
  '/login': (req, query) => {
    if (query.remember) req.session.cookie.expires = new Date(Date.now() + query.remember * 1000)
    req.session.userId = query.user
  },
  '/logout': (req) => req.session.destroy(),
  '/token': async (req, query) => (await req.coatcheck.accessToken(query.provider)).access_token,
}

connect()
  .use(session({ user: (data) => data.userId }))
  .use(async (req, res, next) => {
    const url = new URL(req.url, 'http://127.0.0.1')
    try {
      res.end(await routes[url.pathname](req, Object.fromEntries(url.searchParams), res))
    } catch (error) {
      next(error)
    }
  })
  .listen(Number(process.env.PORT), '127.0.0.1')
