import { sessions } from '../../../sessions.js'

export const POST = sessions.route(async (request, { createPass }) => new Response((await createPass({ routes: ['/issuer/'] })).pass))
