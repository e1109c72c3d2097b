import { redirect } from 'next/navigation'
import { sessions } from '../../sessions.js'

async function addHat() {
  'use server'
  await sessions.write(({ session }) => {
    session.cart = [...(session.cart ?? []), 'hat']
    redirect('/')
  })
}

export default async function Page() {
  const { session } = await sessions.read()
  return <form id="add" action={addHat}>{session.cart?.length ?? 0} hats <button>Add one</button></form>
}
