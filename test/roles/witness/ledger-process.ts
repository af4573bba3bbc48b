// A witness's ledger in a process of its own, driven over IPC.
import { openNode } from '../../../core/node/node.ts';
import { toUtf8 } from '../../../core/protocol/bytes.ts';
import { openLedger } from '../../../roles/witness/autobase.ts';
import { finalBlocks, openMember } from './ledgers.ts';

const { path, plan, index } = JSON.parse(process.argv[2]!);
const node = await openNode(path, { log_level: 'warn', min_free_mb: 0 }, `witness-${index}`);
const ledger = await openLedger(node, await openMember(node, plan, index, index));

async function obey(text: string | null) {
  if (text !== null) await ledger.append(toUtf8(text));
  return {
    isIndexer: ledger.isIndexer,
    blocks: await finalBlocks(ledger),
    problem: node.health.problem?.message,
  };
}
process.on(
  'message',
  ({ text }: { text: string | null }) => void obey(text).then((state) => process.send!(state)),
);
process.on('disconnect', () => void node.close());
process.send!('ready');
