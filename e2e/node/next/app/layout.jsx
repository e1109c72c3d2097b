import { sessions } from '../sessions.js'

export default async function Layout({ children }) {
  const { session } = await sessions.read()
  return <html><body><p id="user">{session.userId ?? 'guest'}</p>{children}</body></html>
}
