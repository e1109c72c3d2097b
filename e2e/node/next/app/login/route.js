import { createHash, randomUUID } from 'node:crypto'
import { redirect } from 'next/navigation'
import { sessions } from '../../sessions.js'

export const GET = sessions.route((request, { session }) => {
  session.signIn = { state: randomUUID(), verifier: randomUUID() + randomUUID() }
  redirect(`${process.env.ISSUER}/auth?${new URLSearchParams({
    client_id: 'app',
    response_type: 'code',
    scope: 'openid email',
    state: session.signIn.state,
    code_challenge: createHash('sha256').update(session.signIn.verifier).digest('base64url'),
    code_challenge_method: 'S256',
  })}`)
})
