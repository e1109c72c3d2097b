import { sessions } from '../../../sessions.js'

export const GET = sessions.route((request, { session }) => Response.json(session.cart ?? []))

export const POST = sessions.route(async (request, { session }) => {
  await session.update((data) => {
    data.cart = [...(data.cart ?? []), 'coat']
  })
  return Response.json(session.cart)
})
