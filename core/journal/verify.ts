import { open } from 'node:fs/promises';
import { infohashOf } from '../blobs/infohash.ts';
import type { EpochKeys } from '../keys/run-keys.ts';
import { FreeholdError } from '../node/errors.ts';
import { unreadable } from '../node/user-text.ts';
import { Audit } from '../protocol/audit.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import { decode } from '../protocol/codec.ts';
import { commit, type Entry, envelopesOf } from '../protocol/entry.ts';
import { type Envelope, streamChunk } from '../protocol/envelope.ts';
import { type SignedHead, verifyHead } from '../protocol/head.ts';
import { TreeHasher } from '../protocol/tree.ts';
import { hashManifest, type Header, verifyHeader } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import type { RunStatus } from '../protocol/transcript.ts';
import { decryptBlock } from './blocks.ts';
import { ExportReader, refuse } from './export-reader.ts';
import { unseal } from './sealer.ts';
import { type StreamRecord, StreamRecords } from './streams.ts';

export interface Verified {
  runId: string;
  workflow: string;
  status: RunStatus;
  /** The public key that signed the manifest. Everything else hangs from it. */
  signer: string;
  transcriptHash: string;
  epochs: number;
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
    const { signed } = await reader.next('run', "the manifest's header");
    verifyHeader(signed);
    if (signer && !sameBytes(signer, signed.header.executor)) {
      throw refuse(`It is signed by ${toHex(signed.header.executor)}, not by the expected key.`);
    }
    const { head, structureKey, payloadKey } = await reader.next('epoch', 'the head and keys of epoch 0');
    const verifier = new Verifier(reader, signed.header, {
      structure: structureKey,
      payloads: payloadKey,
      writer: null,
    });
    const verified = await verifier.verify(head);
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
  readonly #keys: EpochKeys;
  readonly #audit = new Audit();
  readonly #streams = new StreamRecords();
  #workflow = '';
  #blobs = 0;
  #output: Uint8Array | undefined;

  constructor(reader: ExportReader, header: Header, keys: EpochKeys) {
    this.#reader = reader;
    this.#header = header;
    this.#keys = keys;
  }

  async verify(head: SignedHead): Promise<Verified> {
    await this.#verifyCore('epoch 0', this.#header.genesisKey, head, (block) => this.#verifyCommit(block));
    const streams = [];
    for (const [name, record] of this.#streams) {
      streams.push({
        name,
        chunks: await this.#verifyStream(name, record),
        closed: record.closed !== undefined,
      });
    }
    const { transcript, position, commitments } = this.#audit;
    return {
      runId: this.#header.runId,
      workflow: this.#workflow,
      status: transcript.current.status,
      signer: toHex(this.#header.executor),
      transcriptHash: toHex(transcript.hash()),
      epochs: transcript.current.epoch + 1,
      entries: position,
      commitments,
      blobs: this.#blobs,
      streams,
      payloadsOpened: this.#keys.payloads !== null,
      output: this.#output,
    };
  }

  async #verifyCore(
    name: string,
    coreKey: Uint8Array,
    head: SignedHead,
    verifyBlock: (block: Uint8Array) => Promise<unknown>,
  ): Promise<void> {
    verifyHead(coreKey, head);
    const { start } = this.#reader.place;
    const tree = new TreeHasher();
    while (tree.length < head.length) {
      const index = tree.length;
      const { raw } = await this.#reader.next('block', `block ${index} of ${name}`);
      tree.add(raw);
      await verifyBlock(decryptBlock(coreKey, this.#keys.structure, index, raw));
    }
    this.#reader.place = { part: name, start, end: this.#reader.place.end };
    if (!sameBytes(tree.hash(), head.treeHash)) throw refuse('Its blocks are not the ones that were signed.');
  }

  async #verifyCommit(block: Uint8Array): Promise<void> {
    const decoded = decode(commit, block);
    try {
      this.#audit.readCommit(decoded);
    } catch (error) {
      this.#reader.place.part = `entry ${this.#audit.position}, in ${this.#reader.place.part}`;
      throw error;
    }
    for (const entry of decoded.entries) await this.#verifyEntry(entry);
  }

  async #verifyEntry({ op }: Entry): Promise<void> {
    if (op.type === 'run.start') {
      if (!sameBytes(hashManifest(op.manifest.header), hashManifest(this.#header))) {
        throw refuse("The journal's manifest is not the one that the file begins with.");
      }
      this.#workflow = op.manifest.body.workflow;
    }
    this.#streams.observe(op);
    for (const sealed of envelopesOf(op)) {
      const plaintext = await this.#verifyEnvelope(sealed);
      if (op.type === 'run.end' && op.outcome.type === 'completed') this.#output = plaintext;
    }
  }

  async #verifyStream(name: string, { coreKey, closed }: StreamRecord): Promise<number> {
    const part = `stream ${JSON.stringify(name)}`;
    const { head } = await this.#reader.next('stream', `the head of ${part}`);
    const { length, treeHash } = head ?? { length: 0, treeHash: new TreeHasher().hash() };
    if (closed && (closed.length !== length || !sameBytes(closed.treeHash, treeHash))) {
      throw refuse('The journal closed the stream at another head.');
    }
    if (head)
      await this.#verifyCore(part, coreKey, head, (block) =>
        this.#verifyEnvelope(decode(streamChunk, block)),
      );
    return length;
  }

  async #verifyEnvelope(sealed: Envelope): Promise<Uint8Array | undefined> {
    const ciphertext = sealed.type === 'inline' ? sealed.ciphertext : await this.#verifyBlob(sealed);
    return this.#keys.payloads ? unseal(this.#header.runId, [this.#keys], sealed, ciphertext) : undefined;
  }

  async #verifyBlob({ infohash, size }: Extract<Envelope, { type: 'blob' }>): Promise<Uint8Array> {
    const { content } = await this.#reader.next('blob', `blob ${toHex(infohash)}`);
    if (!sameBytes(infohashOf(content), infohash)) throw refuse('Its content has another infohash.');
    if (content.length !== size) throw refuse('Its envelope states another size.');
    this.#blobs++;
    return content;
  }
}
