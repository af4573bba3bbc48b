// Runs in a network namespace, and opens sockets there for a test that is outside it.
import { connect, createServer } from 'node:net';

process.on('message', ({ id, kind, host, port }) => {
  const failed = ({ code }) => process.send({ id, code });
  if (kind === 'connect') {
    const socket = connect(port, host, () => process.send({ id }, socket)).on('error', failed);
  } else {
    const server = createServer().on('error', failed);
    server.listen(port, host, () => process.send({ id }, server, () => server.close()));
  }
});
process.on('disconnect', () => process.exit());
