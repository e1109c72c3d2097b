import { redirect } from 'next/navigation'
import { sessions } from '../sessions.js'

async function addHat() {
  'use server'
  await sessions.write(({ session }) => {
    session.cart = [...(session.cart ?? []), 'hat']
  })
}

async function signOut() {
  'use server'
  await sessions.write(async ({ session }) => {
    await session.destroy()
    redirect('/')
  })
}

async function Profile() {
  const { accessToken } = await sessions.read()
  const token = await accessToken('oidc')
  const response = await fetch(`${process.env.ISSUER}/me`, { headers: { authorization: `Bearer ${token.access_token}` } })
  if (!response.ok) throw new Error(`the provider answered ${response.status}`)
  return <p id="email" title={token.access_token} data-expires={token.expires_at}>{(await response.json()).email}</p>
}

export default async function Page({ searchParams }) {
  const { session } = await sessions.read()
  const { profile } = await searchParams
  return (
    <>
      <p id="cart">{session.cart?.join()}</p>
      {profile && <Profile />}
      <form id="add" action={addHat} />
      <form id="out" action={signOut} />
    </>
  )
}
