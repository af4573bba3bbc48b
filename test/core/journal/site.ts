import Corestore from 'corestore';
import { vi } from 'vitest';
import { takeSeat } from '../../../core/coordination/seat.ts';
import { Standby } from '../../../core/coordination/standby.ts';
import type { Journal } from '../../../core/journal/journal.ts';
import { Journals } from '../../../core/journal/journals.ts';
import { StreamRecords } from '../../../core/journal/stream-records.ts';
import { Streams } from '../../../core/journal/streams.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { configFile } from '../../../sdk/config.ts';
import type { Entry } from '../../../core/protocol/entry.ts';
import { testNode } from '../node/test-node.ts';
import { filled, manifestOf, op } from '../protocol/samples.ts';

/** A node with a real store, wired as an executor wires it. */
export async function openSite(path?: string) {
  const node = await testNode(path);
  const ready = vi.spyOn(Corestore.prototype, 'ready');
  const seat = await takeSeat(node, 'executor', configFile.parse({}));
  const { store, blobs } = seat;
  const { keyPair } = seat.keys;
  const rocks = (ready.mock.contexts[0] as Corestore).storage.rocks;
  ready.mockRestore();
  // A circle of one succeeds to nothing and follows nobody.
  const custodian = new Standby(seat as never);
  const journals = new Journals({ ...seat, custodian, keyPair, keyholder: new Keyholder(filled(42)) });
  node.onClose(() => journals.close());

  async function attach(load: (onEntry: (entry: Entry) => void) => Promise<Journal | undefined>) {
    const entries: Entry[] = [];
    const records = new StreamRecords();
    const journal = await load((entry) => {
      entries.push(entry);
      records.observe(entry.op);
    });
    if (!journal) throw new Error('There is no such run.');
    node.onClose(() => journal.close());
    return { journal, entries, streams: new Streams(journal, records) };
  }

  /** Not yet durable. */
  const begin = (runId: string, input = 'input') =>
    attach((onEntry) =>
      journals.create(
        runId,
        async (genesisKey, sealer) => ({
          start: op.start(
            manifestOf({ runId, genesisKey }, {}, keyPair),
            await sealer.seal(Buffer.from(input)),
          ),
          wallMs: Date.now(),
        }),
        onEntry,
      ),
    );

  return {
    node,
    store,
    rocks,
    keyPair,
    blobs,
    journals,
    begin,
    async create(runId: string, input?: string) {
      const run = await begin(runId, input);
      await run.journal.durable();
      return run;
    },
    open: (runId: string) => attach((onEntry) => journals.open(runId, onEntry)),
  };
}
export type Site = Awaited<ReturnType<typeof openSite>>;

export async function restart({ node }: Site) {
  await node.close();
  return openSite(node.data.path);
}
