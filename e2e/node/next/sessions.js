import coatcheck from 'coatcheck/next'

export const sessions = coatcheck({
  embedded: true,
  secret: process.env.SESSION_SECRET,
  user: (data) => data.userId,
  cookie: { secure: false }, // plain HTTP: leave this out in production
  ...(process.env.COATCHECK_URL && { embedded: false, rolling: true, cookie: { secure: false, maxAge: 3600_000 } }),
})
