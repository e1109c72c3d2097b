// Every intended difference from the originals: the words of its line in docs/reference/node.md, and what ours sees in each
// scenario where the original sees something else. A scenario's name may begin with a framework's.
const refused = { refused: true }
const threw = { threw: true }
const hat = { cart: ['hat'] }

export const differences = [
  // The promises
  {
    line: 'With neither Passport nor `user`, the first save fails',
    ours: { 'a login of its own, and no user option': { status: 500 } },
  },
  {
    line: 'Each time the user changes, the cookie gets a new token, and the old one stops working',
    ours: { "an app's own login": { planted: {} } },
  },
  {
    line: 'The rest get 403',
    ours: { 'a POST from a sibling origin': { sibling: 403, siblingInOldBrowser: 403 } },
  },
  {
    line: 'Overlapping requests that change different keys keep all their changes',
    ours: { 'overlapping changes to different keys': { data: { cart: [], n: 0, k1: 1, k2: 2 } } },
  },
  {
    line: 'is stored only if no other request has changed it meanwhile',
    ours: {
      'overlapping pushes': { answers: [200, 409, 409, 409, 409], data: { cart: [1], n: 0 } },
      'overlapping increments': { answers: [200, 409, 409, 409, 409] },
    },
  },
  {
    line: 'A `GET` keeps its response, and only that change is lost',
    ours: { 'overlapping pushes in GETs': { data: { cart: [1], n: 0 } } },
  },
  {
    line: 'another request has ended the session',
    ours: {
      'Express: a slow write after a logout': { status: 409, data: {} },
      'Fastify: a slow write after a logout': { status: 409 },
    },
  },
  {
    line: '| 413 | the session would be [too large]',
    ours: { 'a large session': { huge: 413 } },
  },

  // From both libraries
  {
    line: 'The cookie is named `session`, and is `Secure` and `SameSite=Lax` by default',
    ours: {
      'Express: the default cookie': { name: '__Host-session', secure: true, sameSite: 'lax' },
      'Fastify: the default cookie': { name: '__Host-session', sameSite: 'lax' },
      'Express: the default cookie over HTTP': { data: {} },
    },
  },
  {
    line: 'A `Secure` cookie is set even if the request came by plain HTTP',
    ours: { 'secure: true, behind a proxy that is not trusted': { data: hat } },
  },
  {
    line: "`httpOnly: false` throws, and so does `sameSite: 'none'` with `secure: false`",
    ours: { 'httpOnly: false': refused, 'cookie.httpOnly, set in a request': threw, 'sameSite: none, with secure: false': refused },
  },
  {
    line: "Changing one session's `secure`, `sameSite`, `domain`, `path`, `partitioned` or `priority` throws",
    ours: {
      'cookie.secure, set in a request': threw,
      'cookie.sameSite, set in a request': threw,
      'cookie.domain, set in a request': threw,
      'cookie.path, set in a request': threw,
      'options() with an attribute': threw,
    },
  },
  {
    line: 'The cookie has `Max-Age`, and not `Expires`. With `rolling` it is sent again only now and then',
    ours: { 'how the end is written': { attribute: 'Max-Age', isSentEachTime: false } },
  },
  {
    line: 'None lasts over 400 days',
    ours: { 'maxAge of 500 days': { days: 400 } },
  },
  {
    line: 'A new `maxAge` is stored even if the data has not changed',
    ours: { 'a new maxAge, and no other change': { life: 300 } },
  },
  {
    line: '`store` and an id generator throw, as do the methods of `sessionStore`',
    ours: { store: refused, genid: refused, idGenerator: refused, sessionStore: threw },
  },
  {
    line: 'By default they get those once the app reads the id',
    ours: { 'saveUninitialized: undefined': { life: 'no cookie' } },
  },
  {
    line: 'After `regenerate`, it is the old one again if the same user is set',
    ours: { 'the id after regenerate': { changed: false } },
  },
  {
    line: '`regenerate` empties the session at once, but the old token works until the next save',
    ours: { 'regenerate, and nothing more': { meanwhile: { userId: 'ada' } } },
  },
  {
    line: "A user's data never passes to the next user or guest, even with `keepSessionInfo`",
    ours: {
      'one user over another': { during: null, data: { userId: 'bob' } },
      "a logout that removes the user's key": { data: { notice: 'bye' } },
      'Passport, with keepSessionInfo for the next user': { data: { passport: { user: 'bob' } } },
    },
  },
  {
    line: 'a change that needs one is an error, and nothing is stored',
    ours: {
      'a sign-in in an event, by polling': { answer: 'error', data: hat },
      'a sign-in in an event, by websocket': { answer: 'error', data: hat },
    },
  },
  {
    line: "Assigning to one of the session's own members, such as `update`",
    ours: { 'a key named update': { throws: true } },
  },
  {
    line: '`reload` refills the same object',
    ours: { 'the object after reload': { isSame: true } },
  },

  // From express-session
  {
    line: '`resave` is ignored: only changes are stored',
    ours: { 'resave: true': { data: { n: 2 } } },
  },
  {
    line: 'return a promise, and not the session. `destroy` unsets `req.session` when it has finished',
    ours: { 'what the methods return': { destroy: false }, 'when destroy unsets the session': { atOnce: false } },
  },
  {
    line: 'Assigning to `req.sessionID` throws',
    ours: { 'assigning to sessionID': threw },
  },
  {
    line: 'A second answer to a request whose session is being saved goes to `onError`, and does not throw',
    ours: { 'a second answer': { secondThrew: false } },
  },

  // From @fastify/session
  {
    line: '`algorithm` and `cookiePrefix` are ignored',
    ours: { cookiePrefix: { hasPrefix: false } },
  },
  {
    line: '`sessionStoreId` and `encryptedSessionId` throw',
    ours: { 'sessionStoreId and encryptedSessionId': { sessionStoreId: 500, encryptedSessionId: 500 } },
  },
  {
    line: "`secure: 'auto'` leaves `sameSite: 'strict'` as it is over plain HTTP",
    ours: { 'sameSite: strict, with secure: auto, over HTTP': { sameSite: 'strict' } },
  },
  {
    line: 'An assigned `cookie.expires` replaces `maxAge`, and stays fixed',
    ours: { 'Fastify: an assigned expires, in the next request': { maxAge: 300, originalMaxAge: null, expires: 300 } },
  },
  {
    line: '`regenerate` keeps an assigned lifetime',
    ours: { 'Fastify: a maxAge that was set before regenerate': { life: 300 } },
  },
  {
    line: '`isSaved` is false after `regenerate`',
    ours: { 'isSaved after regenerate': { isSaved: false } },
  },
]
