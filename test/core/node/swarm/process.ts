// A member in a process of its own, for the tests that stop and kill it.
import { openNode } from '../../../../core/node/node.ts';
import { openSwarm } from '../../../../core/node/swarm/index.ts';
import { fromHex } from '../../../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../../../core/protocol/signature.ts';

const { path, seed, admissionKey, bootstrap, silenceMs, members } = JSON.parse(process.argv[2]!);
const node = await openNode(path, { log_level: 'silent', min_free_mb: 0 }, 'test');
const swarm = await openSwarm(node, {
  keyPair: keyPairFromSeed(fromHex(seed)),
  admissionKey: fromHex(admissionKey),
  bootstrap,
  silenceMs,
  network: 'private',
  host: '127.0.0.1',
  port: 0,
});
swarm.serve('pid', async () => Buffer.from(String(process.pid)));
swarm.keepConnected(members);
process.stdin.on('end', () => void node.close()).resume();
