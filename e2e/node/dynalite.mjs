// The DynamoDB emulator, on loopback.
// Usage: node dynalite.mjs PORT
import dynalite from 'dynalite'

const server = dynalite({ createTableMs: 0 })
// Its own listener throws when a connection breaks in the middle of a request, which
// ends the process. With no listener, Node drops that request, as DynamoDB would.
server.on('request', (request) => request.removeAllListeners('error'))
server.listen(Number(process.argv[2]), '127.0.0.1')
