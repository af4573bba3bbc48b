// A successor's dealings with keys: it opens another executor's history, and draws the keys of the next epoch.
import type { BlobStore } from '../blobs/blob-store.ts';
import type { Keyholder } from '../keys/keyholder.ts';
import { journalSigner, newEpochKeys, type RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { checkpointIn } from '../protocol/checkpoint/certificate.ts';
import { manifestIn } from '../protocol/checkpoint/snapshot.ts';
import { decode } from '../protocol/codec.ts';
import { type Dossier, tenureIn } from '../protocol/dossier.ts';
import { commit, type Entry } from '../protocol/entry.ts';
import { type CertifiedSuccession, sameEpoch } from '../protocol/epoch.ts';
import { coreKeyOf, type SignedHead } from '../protocol/head.ts';
import type { Manifest } from '../protocol/manifest.ts';
import { headOf } from '../protocol/seal-rule.ts';
import type { Archive } from './archive.ts';
import { assertNamedBy, Chain, type ChainParts } from './chain.ts';
import { openSnapshot, readPart } from './checkpoint-parts.ts';
import type { Finding, Findings } from './findings.ts';
import type { KeyStore } from './key-store.ts';
import { replay } from './replay-source.ts';
import { Sealer } from './sealer.ts';
import type { Store } from './store.ts';

/** A run's whole history, all of it in the archive, as a closure would fix it. */
export interface Inheritance {
  dossier: Dossier;
  past: CertifiedSuccession[];
  heads: SignedHead[];
}

/** A history that has passed the first gate of §7.1: it folds, and every commitment in it holds. */
export interface Examined {
  manifest: Manifest;
  sealer: Sealer;
  entries: Entry[];
  stateHash: Uint8Array;
}

export interface InheritanceParts extends Pick<ChainParts, 'circle'> {
  store: Store;
  archive: Archive;
  blobs: BlobStore;
  keyholder: Keyholder;
  keys: KeyStore;
  findings: Findings;
}

export class Inheritances {
  readonly #parts: InheritanceParts;

  constructor(parts: InheritanceParts) {
    this.#parts = parts;
  }

  /** Reads only the first block, or the snapshot. Undefined if that has not come here. */
  async manifestOf(dossier: Dossier): Promise<Manifest | undefined> {
    const { archive, blobs, keyholder } = this.#parts;
    const { header } = dossier.signed;
    const base = await archive.baseOf(header.runId);
    if (base) {
      const sealed = await readPart(base, 'snapshot', blobs);
      const taken = openSnapshot(checkpointIn(base), sealed, keyholder.unwrap(dossier.keyring));
      return assertNamedBy(header, manifestIn(taken));
    }
    const first = dossier.last ? await archive.closedEpoch(header.runId, 0) : undefined;
    const heads = first?.certified.succession.heads ?? dossier.tracks.map(({ head }) => head);
    if (!dossier.keyring || !headOf(heads, header.genesisKey)) return undefined;
    const keys = keyholder.unwrap(dossier.keyring);
    const chain = new Chain({ ...this.#parts, header, keys, past: [], heads });
    for await (const { plain } of chain.blocks({ epoch: 0, coreKey: header.genesisKey }, 0, 1)) {
      const op = decode(commit, plain).entries[0]?.op;
      if (op?.type === 'run.start') return assertNamedBy(header, op.manifest);
    }
    return undefined;
  }

  /** Throws JOURNAL_CORRUPT, with the position of the entry at fault. */
  async examine(inheritance: Inheritance): Promise<Examined> {
    const { blobs } = this.#parts;
    const { dossier, past, heads } = inheritance;
    const { header } = dossier.signed;
    const keys = this.#keysOf(inheritance);
    const entries: Entry[] = [];
    const chain = new Chain({ ...this.#parts, header, keys, past, heads });
    const { audit, assents } = await replay(chain, (entry) => entries.push(entry));
    if (!assents)
      throw new FreeholdError('BLOCK_UNAVAILABLE', `No witness has the first block of ${header.runId}.`);
    const sealer = new Sealer(header.runId, keys, blobs);
    return { manifest: assents.manifest, sealer, entries, stateHash: audit.transcript.hash() };
  }

  /** Returns the key of the next epoch's core, once its secrets are on disk. */
  async prepare(inheritance: Inheritance, finding: Finding): Promise<Uint8Array> {
    const { store, archive, keys, findings, keyholder } = this.#parts;
    const closes = tenureIn(inheritance.dossier).id;
    const { runId } = closes;
    const writer = await archive.update(runId, async (now) => {
      if (!now || !sameEpoch(tenureIn(now).id, closes))
        throw new FreeholdError('NOT_LEADER', `Another executor has taken ${runId} over.`);
      // An earlier claim may yet become final, so every claim on one epoch names the same core.
      const drawn = (await keys.get(runId))[closes.epoch + 1];
      const next = drawn?.writer ? { ...drawn, writer: drawn.writer } : newEpochKeys(keyholder.generation);
      const inherited = this.#keysOf(inheritance);
      keys.put(runId, [...inherited, { ...next, payloads: inherited[0]?.payloads ? next.payloads : null }]);
      findings.put(runId, closes.epoch + 1, finding);
      return next.writer;
    });
    await store.sync();
    return coreKeyOf(journalSigner(writer).publicKey);
  }

  /** Destroys this node's keys to a run that another executor leads, unless it has a claim on the next epoch. */
  renounce(dossier: Dossier): Promise<void> {
    const { archive, keys, findings } = this.#parts;
    const { id } = tenureIn(dossier);
    return archive.update(id.runId, async (now) => {
      const held = (await keys.get(id.runId)).length;
      if (held === 0 || held > id.epoch + 1 || !now || !sameEpoch(tenureIn(now).id, id)) return;
      keys.destroy(id.runId);
      findings.delete(id.runId);
    });
  }

  /** An executor that died before its first block may have sent no keys. Any will do for an epoch with no blocks. */
  #keysOf({ dossier, past, heads }: Inheritance): RunKeys {
    const wrapped = this.#parts.keyholder.unwrap(dossier.keyring);
    return [...past.map(({ succession }) => succession.heads), heads].map((cuts, epoch) => {
      const known = wrapped[epoch];
      if (known) return known;
      if (cuts.length === 0) return { ...newEpochKeys(), payloads: null, writer: null };
      throw new FreeholdError('KEY_UNAVAILABLE', `The keys of epoch ${epoch} have not reached this node.`);
    });
  }
}
