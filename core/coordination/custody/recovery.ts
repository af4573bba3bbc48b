// Taking data back from a custodian, with nothing but the circle's recovery key.
import { join } from 'node:path';
import { BlobStore } from '../../blobs/blob-store.ts';
import { Archive } from '../../journal/archive.ts';
import { writeReplica } from '../../journal/replica.ts';
import type { Store } from '../../journal/store.ts';
import type { SubjectKeys } from '../../journal/subject-keys.ts';
import { atMost } from '../../node/at-most.ts';
import { writeDurably } from '../../node/durable-file.ts';
import { FreeholdError } from '../../node/errors.ts';
import type { Logger, Node } from '../../node/node.ts';
import { toHex } from '../../protocol/bytes.ts';
import { type Contract, readContract, rostersOf } from '../../protocol/custody/contract.ts';
import type { Dossier } from '../../protocol/dossier.ts';
import type { SignedHead } from '../../protocol/head.ts';
import type { Page } from '../../protocol/page.ts';
import { type CertifiedRoster, verifyRosters } from '../../protocol/roster.ts';
import type { KeyPair } from '../../protocol/signature.ts';
import { sameCut } from '../../protocol/tree.ts';
import { Holder } from '../holder.ts';
import { type Address, type Visit, visit } from '../vendors/visit.ts';
import { type Fixtures, INVENTORY, RUNS, SUBJECTS_HELD } from './calls.ts';
import { Remote } from './remote.ts';
import { infohashOfInfo } from './shelf.ts';

const RUNS_AT_ONCE = 32;
const BULK = { deadlineMs: 60_000, isAlone: true };

export interface Held extends Contract {
  fixtures: Fixtures;
  /** When the custodian says that it last took anything. */
  takenAtMs: number;
}

/** What a custodian has of one circle. */
export interface Recovery {
  link: Visit;
  log: Logger;
  circle: Uint8Array;
  rosters: CertifiedRoster[];
  witnessesLinked: number;
  /** Oldest first. */
  held: Held[];
}

export interface Loss {
  runId: string;
  reason: string;
}

export function recover<T>(
  address: Address,
  { circle, keyPair, log }: { circle: Uint8Array; keyPair: KeyPair; log: Logger },
  use: (recovery: Recovery) => Promise<T>,
): Promise<T> {
  return visit(address, { keyPair, log }, async (link) => {
    const { rosters, witnessesLinked, held } = await link.ask(INVENTORY, circle, BULK);
    verifyRosters(circle, rosters);
    const own = rostersOf(circle, rosters);
    const contracts = held.map(({ file, ...state }) => ({ ...readContract(file, own), ...state }));
    return use({ link, log, circle, rosters, witnessesLinked, held: contracts });
  });
}

const remoteFor = ({ link, log, rosters }: Recovery, { hash }: Contract): Remote =>
  new Remote({
    log,
    rosters: () => rosters,
    contract: () => hash,
    peers: () => [link.vendor],
    ask: (_to, ...call) => link.ask(...call),
  });

/** Writes a blob as a file, or a core as a Hypercore's directory. */
export async function pullLot(recovery: Recovery, contract: Contract, path: string): Promise<void> {
  const remote = remoteFor(recovery, contract);
  const holding = contract.lot?.holding;
  if (holding?.type === 'blob') return void (await remote.download(infohashOfInfo(holding), path));
  if (holding?.type !== 'core')
    throw new FreeholdError(
      'USAGE',
      `${contract.name} is for the whole circle, which \`freehold restore\` brings back.`,
    );
  async function* pagesOf(end: SignedHead): AsyncGenerator<Page> {
    for (let start = 0; start < end.length;) {
      const page = await remote.ask(recovery.link.vendor, 'read', { ...end, start });
      if (!page || page.head.length <= start || (page.head.length >= end.length && !sameCut(page.head, end)))
        throw new FreeholdError(
          'BLOCK_UNAVAILABLE',
          `The custodian does not have block ${start} of the core.`,
        );
      yield page;
      start = page.head.length;
    }
  }
  await writeReplica(path, holding.head.signer, pagesOf(holding.head));
}

export async function pullSubjects({ link }: Recovery, { hash }: Contract, into: SubjectKeys): Promise<void> {
  for (let after = 0; ;) {
    const { keys, change } = await link.ask(SUBJECTS_HELD, { contract: hash, wanted: after }, BULK);
    await into.merge(keys);
    if (change <= after) return;
    after = change;
  }
}

/** Copies every run, the current bundle and the coordination log. Returns the runs that the custodian has lost part of. */
export async function pullCircle(
  recovery: Recovery,
  contract: Held,
  node: Node,
  store: Store,
): Promise<Loss[]> {
  const { link, circle, log } = recovery;
  const remote = remoteFor(recovery, contract);
  const [blobs, archive] = await Promise.all([BlobStore.open(node), Archive.open(store)]);
  blobs.fetchWith((infohash, path) => remote.download(infohash, path));
  const holder = new Holder(remote, archive, blobs);
  /** A broken link or a full disk must not pass for a loss at the custodian. */
  async function reasonFor(error: unknown): Promise<string> {
    const { code, message } = FreeholdError.from(error);
    node.health.assertRoom();
    if (['DISK_FULL', 'STORAGE_FAILED', 'INTERNAL'].includes(code)) throw error;
    await link.ask(INVENTORY, circle, BULK);
    return message;
  }

  const losses: Loss[] = [];
  for (let after: string | null = null; ;) {
    const page: Dossier[] = await link.ask(RUNS, { contract: contract.hash, wanted: after }, BULK);
    const last = page.at(-1)?.signed.header.runId;
    if (last === undefined || last === after) break;
    await atMost(RUNS_AT_ONCE, page, async (theirs) => {
      const { runId } = theirs.signed.header;
      try {
        await holder.absorb(theirs, link.vendor);
      } catch (error) {
        losses.push({ runId, reason: await reasonFor(error) });
        await archive.forget(runId);
      }
    });
    after = last;
  }

  const orWarn =
    (what: string) =>
    async (error: unknown): Promise<void> =>
      log.warn(`${what} was not recovered. ${await reasonFor(error)}`);
  const { releases, log: logHead } = contract.fixtures;
  for (const { infohash } of releases) await blobs.hold(infohash).catch(orWarn('The current bundle'));
  async function* linesOf(head: SignedHead): AsyncGenerator<Uint8Array> {
    await holder.fetch('', head, [link.vendor]);
    for await (const { raw } of archive.copies.blocks(head))
      yield Buffer.from(`${Buffer.from(raw).toString('base64')}\n`);
  }
  if (logHead)
    await writeDurably(
      join(node.data.path, `coordination-log-${toHex(circle).slice(0, 16)}`),
      linesOf(logHead),
    ).catch(orWarn('The coordination log'));
  await store.sync();
  return losses;
}
