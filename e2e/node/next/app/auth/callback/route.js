import { sessions } from '../../../sessions.js'

export const GET = sessions.route(async (request, { session, keepTokens }) => {
  const query = request.nextUrl.searchParams
  if (query.get('state') !== session.signIn?.state) return new Response(null, { status: 400 })
  const tokens = await (await fetch(`${process.env.ISSUER}/token`, {
    method: 'POST',
    headers: { authorization: `Basic ${btoa('app:secret')}` },
    body: new URLSearchParams({ grant_type: 'authorization_code', code: query.get('code'), code_verifier: session.signIn.verifier }),
  })).json()
  const profile = await (await fetch(`${process.env.ISSUER}/me`, { headers: { authorization: `Bearer ${tokens.access_token}` } })).json()
  delete session.signIn
  session.userId = profile.sub
  keepTokens('oidc', tokens)
  return new Response(null, { status: 303, headers: { location: '/' } })
})
