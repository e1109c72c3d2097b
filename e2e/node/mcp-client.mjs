// An official MCP client, which knows only the server's address. The tests drive it over HTTP.
// Usage: node mcp-client.mjs PORT PACKAGE SERVER_URL REDIRECT_URL [elicit]
//
//   /connect               connect to the server
//   /finish?code=...       take the query that came to REDIRECT_URL
//   /call?tool=...&n=...   make n calls at once, with any &arguments=JSON
//   /begin?tool=...        begin a call, and leave the rest to /outcome
//   /list                  name the tools
//
// With "elicit", it offers to show its user an address, and says at once that they have accepted.
//
// Each answers with what came of it, and with all that the client has asked of its host so far.
import { createServer } from 'node:http'

const [port, packageName, serverUrl, redirectUrl, option] = process.argv.slice(2)
const isFirstVersion = packageName === '@modelcontextprotocol/sdk'
const { Client, StreamableHTTPClientTransport } = isFirstVersion
  ? { ...await import(`${packageName}/client/index.js`), ...await import(`${packageName}/client/streamableHttp.js`) }
  : await import(packageName)

const saved = {}
const authorizations = []
const elicited = []
const accessTokens = new Set()
const authProvider = {
  redirectUrl,
  clientMetadata: {
    client_name: packageName,
    redirect_uris: [redirectUrl],
    grant_types: ['authorization_code', 'refresh_token'],
    token_endpoint_auth_method: 'none',
  },
  clientInformation: () => saved.client,
  saveClientInformation: (client) => { saved.client = client },
  codeVerifier: () => saved.verifier,
  saveCodeVerifier: (verifier) => { saved.verifier = verifier },
  tokens: () => saved.tokens,
  saveTokens: (tokens) => {
    saved.tokens = tokens
    accessTokens.add(tokens.access_token)
  },
  invalidateCredentials: (what) => {
    for (const name of what === 'all' ? Object.keys(saved) : [what]) delete saved[name]
  },
  redirectToAuthorization: (url) => { authorizations.push(url.href) },
}

let client, transport, begun

async function connect() {
  // Only the second version can speak the protocol of 2026-07-28, and only if asked to.
  client = new Client({ name: 'test', version: '1' }, isFirstVersion ? {} : { versionNegotiation: { mode: 'auto' } })
  if (option === 'elicit') {
    client.registerCapabilities({ elicitation: { url: {} } })
    client.setRequestHandler('elicitation/create', ({ params }) => {
      elicited.push(params.url)
      return { action: 'accept' }
    })
  }
  transport = new StreamableHTTPClientTransport(new URL(serverUrl), { authProvider })
  await client.connect(transport)
  return transport.protocolVersion
}

async function call(query) {
  const result = await client.callTool({ name: query.get('tool'), arguments: JSON.parse(query.get('arguments') ?? '{}') })
  if (result.isError) throw new Error(result.content[0].text)
  return result.content[0].text
}

const actions = {
  '/connect': () => [connect()],
  '/finish': (query) => [transport.finishAuth(isFirstVersion ? query.get('code') : query)],
  '/call': (query) => Array.from({ length: Number(query.get('n')) }, () => call(query)),
  '/begin': (query) => [void (begun = call(query).catch(String))],
  '/outcome': () => [begun],
  '/list': () => [client.listTools().then(({ tools }) => tools.map((tool) => tool.name).join(' '))],
}

createServer(async (req, res) => {
  const { pathname, searchParams } = new URL(req.url, 'http://127.0.0.1')
  const outcomes = await Promise.allSettled(actions[pathname]?.(searchParams) ?? [])
  res.end(JSON.stringify({
    results: outcomes.filter((o) => o.status === 'fulfilled').map((o) => o.value ?? ''),
    errors: outcomes.filter((o) => o.status === 'rejected').map((o) => String(o.reason)),
    authorizations,
    elicited,
    accessToken: saved.tokens?.access_token ?? '',
    accessTokens: accessTokens.size,
  }))
}).listen(Number(port), '127.0.0.1')
