import { sessions } from '../../sessions.js'

export default async function Page() {
  await sessions.write(({ session }) => {
    session.userId = 'eve'
  })
}
