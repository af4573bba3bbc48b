import { open } from 'node:fs/promises';
import { stepDisplayName } from '@workflow/utils/parse-name';
import { infohashOf } from '../blobs/infohash.ts';
import type { RunKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { unreadable } from '../node/user-text.ts';
import { Assents } from '../protocol/acts/assents.ts';
import { type Signed, signedIn } from '../protocol/acts/signers.ts';
import { Audit } from '../protocol/audit.ts';
import { isOfCircle } from '../protocol/basis.ts';
import { NO_BYTES, sameBytes, toHex } from '../protocol/bytes.ts';
import {
  checkpointIn,
  type FinalCheckpoint,
  hashCheckpoint,
  positionOf,
  verifyCheckpoint,
} from '../protocol/checkpoint/certificate.ts';
import { decode } from '../protocol/codec.ts';
import { commit, type Entry, envelopesOf, type Operation } from '../protocol/entry.ts';
import { type Envelope, streamChunk } from '../protocol/envelope.ts';
import { type EpochId, sameEpoch, type Succession, tenureOf, verifyHandover } from '../protocol/epoch.ts';
import { type SignedHead, verifyHead } from '../protocol/head.ts';
import { hashManifest, type Header, verifyHeader } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { type CertifiedRoster, circleOf, type Roster, verifyRosters } from '../protocol/roster.ts';
import { headOf } from '../protocol/seal-rule.ts';
import type { RunStatus } from '../protocol/transcript.ts';
import { type Cut, EMPTY_CUT, sameCut, TreeHasher } from '../protocol/tree.ts';
import { decryptBlock } from './blocks.ts';
import type { CoreRef } from './chain.ts';
import { assertPart, openParts, readPart, verifyEnclosed } from './checkpoint-parts.ts';
import { ExportReader, refuse } from './export-reader.ts';
import { unseal } from './sealer.ts';
import { type Segment, StreamRecords } from './stream-records.ts';

export interface Verified {
  runId: string;
  workflow: string;
  status: RunStatus;
  /** The public key that signed the manifest. Everything else hangs from it. */
  signer: string;
  transcriptHash: string;
  epochs: number;
  /** The circle in which the run began. */
  circle: string;
  /** Each change of executor, and the circle that signed it. */
  successions: {
    epoch: number;
    executor: string;
    executorKey: string;
    basis: Succession['basis'];
    circle: string;
  }[];
  /** Whether a new circle ever adopted the run, by the recovery key and without the witnesses before it. */
  authorityBroken: boolean;
  /** Whether another World ever advanced it. What was copied from there rests on that World's word. */
  wasMirrored: boolean;
  /** The party that started the run, and those that have a part in it after its amendments. */
  party: string;
  participants: string[];
  /** Each approval, step of another party, cancellation and amendment, with who signed for it. */
  assents: (Signed & { entry: number })[];
  /** Set if the first entries are there as a checkpoint has them. Those rest on its cosigners, and not on a signed journal. */
  checkpoint: { position: number; hash: string; cosigners: string[] } | null;
  /** Each child, with the last checkpoint of it to which the transcript commits. */
  children: { runId: string; checkpoint: string | null }[];
  entries: number;
  commitments: number;
  blobs: number;
  streams: { name: string; chunks: number; closed: boolean }[];
  /** Whether the file carries the payload key, with which every payload was then opened. */
  payloadsOpened: boolean;
  /** The run's result as the SDK serialised it. */
  output?: Uint8Array | undefined;
}

/** Checks an export with nothing but the file. A failure says which record, and which bytes, are at fault. */
export async function verifyExport(path: string, signer?: Uint8Array): Promise<Verified> {
  const file = await open(path).catch((error: unknown) => Promise.reject(unreadable(path, error)));
  const reader = new ExportReader(file, (await file.stat()).size);
  try {
    await reader.preamble();
    const { signed, successions, base } = await reader.next('run', "the manifest's header");
    verifyHeader(signed);
    if (signer && !sameBytes(signer, signed.header.executor)) {
      throw refuse(`It is signed by ${toHex(signed.header.executor)}, not by the expected key.`);
    }
    const verified = await new Verifier(reader, signed.header, base).verify(successions);
    reader.end();
    return verified;
  } catch (thrown) {
    if (!(thrown instanceof FreeholdError || thrown instanceof ProtocolError)) throw unreadable(path, thrown);
    const { part, start, end } = reader.place;
    const isOtherFormat = start === 0 && thrown.code === 'FORMAT_UNSUPPORTED';
    throw new FreeholdError(
      isOtherFormat ? thrown.code : 'EXPORT_INVALID',
      `${path} fails at ${part} (bytes ${start} to ${end - 1}). ${thrown.message}`,
      { details: { part, start, end, reason: thrown.code } },
    );
  } finally {
    await file.close();
  }
}

class Verifier {
  readonly #reader: ExportReader;
  readonly #header: Header;
  readonly #keys: RunKeys = [];
  readonly #base: FinalCheckpoint | null;
  readonly #children = new Map<string, string | null>();
  #audit = new Audit();
  readonly #streams = new StreamRecords();
  readonly #signed: Verified['assents'] = [];
  readonly #stepNames = new Map<string, string>();
  #rosters: CertifiedRoster[] = [];
  #assents: Assents | undefined;
  #wasMirrored = false;
  #blobs = 0;
  #output: Uint8Array | undefined;

  constructor(reader: ExportReader, header: Header, base: FinalCheckpoint | null) {
    this.#base = base;
    this.#reader = reader;
    this.#header = header;
  }

  async verify(successionCount: number): Promise<Verified> {
    const { rosters } = await this.#reader.next('circle', "the circle's rosters");
    this.#rosters = rosters;
    let { circle } = this.#header;
    const latest = rosters.at(-1)?.roster;
    verifyRosters(latest ? circleOf(latest.founder) : circle, rosters);
    // Whoever signed the header could otherwise claim any party's name, under rosters of its own making.
    if (latest && !rosters.some(({ roster }) => isOfCircle(this.#header, roster)))
      throw refuse('The run was not started by an executor of this circle, for the party that it names.');
    const base = this.#base;
    const cosigners = base && verifyCheckpoint(base, this.#header, rosters).members;
    if (base) verifyEnclosed(base);
    if (base && checkpointIn(base).epoch.epoch > successionCount)
      throw refuse('Its checkpoint is of a later epoch.');
    const successions: Verified['successions'] = [];
    for (let last: Succession | undefined; ;) {
      const { id } = tenureOf(this.#header, last);
      const head = await this.#verifyEpoch(id);
      if (id.epoch === successionCount) break;
      const { succession, under } = await this.#verifySuccession(id, head, circle, rosters);
      const { executor: key, basis } = (last = succession);
      const executor = under.members.find((member) => sameBytes(member.key, key))?.name ?? '';
      circle = circleOf(under.founder);
      successions.push({
        epoch: id.epoch + 1,
        executor,
        executorKey: toHex(key),
        basis,
        circle: toHex(circle),
      });
    }
    const streams = [];
    for (const [name, { segments, closed }] of this.#streams) {
      let chunks = 0;
      for (const segment of segments) chunks += await this.#verifySegment(name, segment);
      streams.push({ name, chunks, closed });
    }
    const { transcript, position, commitments } = this.#audit;
    return {
      runId: this.#header.runId,
      workflow: this.#assents?.manifest.body.workflow ?? '',
      status: transcript.current.status,
      signer: toHex(this.#header.executor),
      transcriptHash: toHex(transcript.hash()),
      epochs: transcript.current.epoch + 1,
      circle: toHex(this.#header.circle),
      successions,
      authorityBroken: successions.some(({ basis }) => basis === 'adoption'),
      wasMirrored: this.#wasMirrored,
      party: this.#header.party,
      participants: (this.#assents?.charter ?? this.#header).participants,
      assents: this.#signed,
      checkpoint: base && {
        position: positionOf(base),
        hash: toHex(hashCheckpoint(checkpointIn(base))),
        cosigners: base.cosigned.signatures.map(
          ({ signer }) => cosigners?.find(({ key }) => sameBytes(key, signer))?.name ?? toHex(signer),
        ),
      },
      children: Array.from(this.#children, ([runId, checkpoint]) => ({ runId, checkpoint })),
      entries: position,
      commitments,
      blobs: this.#blobs,
      streams,
      payloadsOpened: this.#opensPayloads,
      output: this.#output,
    };
  }

  get #opensPayloads(): boolean {
    return Boolean(this.#keys[0]?.payloads);
  }

  async #verifyEpoch(id: EpochId): Promise<Cut> {
    const name = `epoch ${id.epoch}`;
    const { head, structureKey, payloadKey } = await this.#reader.next(
      'epoch',
      `the head and keys of ${name}`,
    );
    this.#keys.push({ structure: structureKey, payloads: payloadKey, writer: null, generation: 0 });
    if (this.#isBelowBase(id)) {
      if (head) verifyHead(id.coreKey, head);
      return head ?? EMPTY_CUT;
    }
    const isAtBase = this.#base && checkpointIn(this.#base).epoch.epoch === id.epoch;
    const tree = isAtBase ? await this.#verifyBase(this.#base, id) : new TreeHasher();
    if (head) await this.#verifyCore(name, id, head, (block) => this.#verifyCommit(block), tree);
    else if (id.epoch === 0 || tree.length > 0) throw refuse('A run begins with a block.');
    return head ?? EMPTY_CUT;
  }

  #isBelowBase({ epoch }: EpochId): boolean {
    return this.#base !== null && epoch < checkpointIn(this.#base).epoch.epoch;
  }

  /** Returns the journal's tree as it stood there. */
  async #verifyBase(base: FinalCheckpoint, id: EpochId): Promise<TreeHasher> {
    const checkpoint = checkpointIn(base);
    if (!sameEpoch(checkpoint.epoch, id)) throw refuse('The checkpoint is of another epoch.');
    const partOf = async (name: 'snapshot' | 'capsule'): Promise<Uint8Array> =>
      readPart(base, name, {
        get: async () =>
          assertPart((await this.#reader.next('blob', `the ${name}`)).content, checkpoint[name]),
      });
    const bytes = { snapshot: await partOf('snapshot'), capsule: await partOf('capsule') };
    const { snapshot, entries } = openParts(checkpoint, bytes, this.#keys);
    for (const [position, entry] of entries.entries()) {
      this.#follow(entry.op, position);
      await this.#verifyEntry(entry);
    }
    this.#audit = Audit.resume(snapshot.state, snapshot.position);
    return TreeHasher.from(checkpoint.head?.length ?? 0, checkpoint.roots);
  }

  async #verifySuccession(
    closes: EpochId,
    end: Cut,
    circle: Uint8Array,
    rosters: CertifiedRoster[],
  ): Promise<{ succession: Succession; under: Roster }> {
    const { certified } = await this.#reader.next('succession', `the closure of epoch ${closes.epoch}`);
    const { succession } = certified;
    const under = verifyHandover(circle, certified, rosters);
    if (!sameEpoch(succession.closes, closes)) throw refuse('It closes another epoch.');
    if (!sameCut(headOf(succession.heads, closes.coreKey) ?? EMPTY_CUT, end))
      throw refuse('It closes the epoch at another head.');
    if (!this.#isBelowBase(closes)) this.#follow(this.#audit.openEpoch(succession).op);
    return { succession, under };
  }

  async #verifyCore(
    name: string,
    { epoch, coreKey }: CoreRef,
    head: SignedHead,
    verifyBlock: (block: Uint8Array) => Promise<unknown>,
    tree = new TreeHasher(),
  ): Promise<void> {
    verifyHead(coreKey, head);
    const { start } = this.#reader.place;
    while (tree.length < head.length) {
      const index = tree.length;
      const { raw } = await this.#reader.next('block', `block ${index} of ${name}`);
      tree.add(raw);
      await verifyBlock(decryptBlock(coreKey, this.#keys[epoch]?.structure ?? NO_BYTES, index, raw));
    }
    this.#reader.place = { part: name, start, end: this.#reader.place.end };
    if (!sameBytes(tree.hash(), head.treeHash)) throw refuse('Its blocks are not the ones that were signed.');
  }

  async #verifyCommit(block: Uint8Array): Promise<void> {
    const decoded = decode(commit, block);
    try {
      this.#audit.readCommit(decoded, ({ op }) => this.#follow(op));
    } catch (error) {
      this.#reader.place.part = `entry ${this.#audit.position}, in ${this.#reader.place.part}`;
      throw error;
    }
    for (const entry of decoded.entries) await this.#verifyEntry(entry);
  }

  #follow(op: Operation, position = this.#audit.position): void {
    if (op.type === 'run.start') {
      if (!sameBytes(hashManifest(op.manifest.header), hashManifest(this.#header))) {
        throw refuse("The journal's manifest is not the one that the file begins with.");
      }
      this.#assents = new Assents(op.manifest, { rosters: this.#rosters });
    }
    this.#assents?.follow(op);
    this.#streams.observe(op);
    if (op.type === 'step.call') this.#stepNames.set(op.id, stepDisplayName(op.name));
    const signed = signedIn(op, this.#rosters, (id) => this.#stepNames.get(id) ?? '');
    if (signed) this.#signed.push({ ...signed, entry: position });
    if (op.type === 'mirror.begin') this.#wasMirrored = true;
    if (op.type === 'child.spawn') this.#children.set(op.runId, null);
    if (op.type === 'child.join') this.#children.set(op.runId, toHex(op.checkpointHash));
  }

  async #verifyEntry({ op }: Entry): Promise<void> {
    for (const sealed of envelopesOf(op)) {
      const plaintext = await this.#verifyEnvelope(sealed);
      if (op.type === 'run.end' && op.outcome.type === 'completed') this.#output = plaintext;
    }
  }

  async #verifySegment(name: string, segment: Segment): Promise<number> {
    const part = `stream ${JSON.stringify(name)}${segment.epoch > 0 ? ` in epoch ${segment.epoch}` : ''}`;
    const { head } = await this.#reader.next('stream', `the head of ${part}`);
    if (segment.end && !sameCut(segment.end, head ?? EMPTY_CUT))
      throw refuse('The journal closed the stream at another head.');
    if (head)
      await this.#verifyCore(part, segment, head, (block) =>
        this.#verifyEnvelope(decode(streamChunk, block)),
      );
    return head?.length ?? 0;
  }

  async #verifyEnvelope(sealed: Envelope): Promise<Uint8Array | undefined> {
    const ciphertext = sealed.type === 'inline' ? sealed.ciphertext : await this.#verifyBlob(sealed);
    return this.#opensPayloads ? unseal(this.#header.runId, this.#keys, sealed, ciphertext) : undefined;
  }

  async #verifyBlob({ infohash, size }: Extract<Envelope, { type: 'blob' }>): Promise<Uint8Array> {
    const { content } = await this.#reader.next('blob', `blob ${toHex(infohash)}`);
    if (!sameBytes(infohashOf(content), infohash)) throw refuse('Its content has another infohash.');
    if (content.length !== size) throw refuse('Its envelope states another size.');
    this.#blobs++;
    return content;
  }
}
