// A run's journal as an executor would write, encrypt and sign it, without an executor and so many times as fast.
import Hypercore from 'hypercore';
import type { Archive } from '../../core/journal/archive.ts';
import { encrypt, NONCE_BYTES, randomBytes } from '../../core/keys/cipher.ts';
import type { Keyholder } from '../../core/keys/keyholder.ts';
import { journalSigner, newEpochKeys, streamSigner } from '../../core/keys/run-keys.ts';
import { Audit } from '../../core/protocol/audit.ts';
import { joinBytes, toUtf8 } from '../../core/protocol/bytes.ts';
import { decode, encode, sorted } from '../../core/protocol/codec.ts';
import { Composer } from '../../core/protocol/composer.ts';
import { type Dossier, openDossier, tenureIn, type Track, WARRANT } from '../../core/protocol/dossier.ts';
import { commit, type Operation } from '../../core/protocol/entry.ts';
import { type Envelope, streamChunk } from '../../core/protocol/envelope.ts';
import type { CertifiedSuccession, Succession } from '../../core/protocol/epoch.ts';
import { CONTRACT } from '../../core/protocol/hash.ts';
import { coreKeyOf, signHead } from '../../core/protocol/head.ts';
import { LIVENESS_PROFILES } from '../../core/protocol/liveness.ts';
import { type AckLevel, type SignedHeader, type Policy, signManifest } from '../../core/protocol/manifest.ts';
import type { Page } from '../../core/protocol/page.ts';
import type { KeyPair } from '../../core/protocol/signature.ts';
import { TreeHasher } from '../../core/protocol/tree.ts';

const Cipher = Hypercore.DefaultEncryption as unknown as new (
  key: Uint8Array,
  coreKey: Uint8Array,
) => { encrypt(index: number, block: Uint8Array, fork: number, core: { compat: false }): void };

export interface Author {
  circle: Uint8Array;
  keyholder: Keyholder;
  executor: KeyPair;
}

export interface Beginning {
  runId: string;
  workflow: string;
  atMs: number;
  attributes?: Record<string, string>;
  ack?: AckLevel;
  input?: Uint8Array;
}

class WrittenCore {
  readonly writer: KeyPair;
  readonly plain: Uint8Array[] = [];
  readonly #raws: Uint8Array[] = [];
  readonly #cipher: InstanceType<typeof Cipher>;

  constructor(writer: KeyPair, structure: Uint8Array) {
    this.writer = writer;
    this.#cipher = new Cipher(structure, coreKeyOf(writer.publicKey));
  }

  append(block: Uint8Array): void {
    const raw = joinBytes(new Uint8Array(Hypercore.DefaultEncryption.PADDING), block);
    this.#cipher.encrypt(this.#raws.length, raw, 0, { compat: false });
    this.plain.push(block);
    this.#raws.push(raw);
  }

  page(length = this.#raws.length): Page {
    const [tree, raws] = [new TreeHasher(), this.#raws.slice(0, length)];
    for (const raw of raws) tree.add(raw);
    const head = signHead({ length, treeHash: tree.hash() }, this.writer);
    return { head, blocks: raws.map((raw) => ({ raw, blobs: [] })) };
  }
}

export class WrittenRun {
  readonly runId: string;
  readonly keys = [newEpochKeys()];
  readonly past: CertifiedSuccession[] = [];
  journal: WrittenCore;
  readonly #signed: SignedHeader;
  /** The cores of the closed epochs, up to their cuts. */
  readonly #closed: Page[] = [];
  /** The commits of the closed epochs, as far as they were kept. */
  readonly #kept: Uint8Array[][] = [];
  #streams = new Map<string, WrittenCore>();
  #author: Author;
  #composer: Composer;

  constructor(author: Author, { runId, workflow, atMs, attributes = {}, ack, input }: Beginning) {
    this.runId = runId;
    this.#author = author;
    this.journal = this.#coreOf(journalSigner);
    const alone = [author.executor.publicKey];
    const policy: Policy = {
      ack: ack ?? ({ type: 'survivable' } as const),
      faultyWitnesses: 0,
      availability: 'best-effort',
      liveness: LIVENESS_PROFILES.lan,
      readiness: 'declaration',
      checkpoint: { cosigners: alone, quorum: 1 },
      cancellers: [],
      amendmentQuorum: 1,
      retentionMs: null,
    };
    const genesisKey = coreKeyOf(this.journal.writer.publicKey);
    const manifest = signManifest(
      {
        runId,
        genesisKey,
        term: 1,
        circle: author.circle,
        party: 'main',
        participants: ['main'],
        failover: [],
        policy,
      },
      {
        salt: randomBytes(16),
        contract: CONTRACT,
        specVersion: 8,
        workflow: `workflow//./app//${workflow}`,
        code: { type: 'app', deployment: 'app' },
        vm: 'node',
        stepOwners: [],
      },
      author.executor,
    );
    this.#signed = { header: manifest.header, signature: manifest.signature };
    const start = {
      type: 'run.start',
      manifest,
      input: input ? this.seal(input) : null,
      context: null,
      dynamicCode: null,
      attributes: sorted(
        Object.entries(attributes).map(([key, value]) => ({ key, value })),
        ({ key }) => key,
      ),
    } as const;
    this.#composer = Composer.start(start, atMs).composer;
    this.write(atMs);
  }

  get entries(): number {
    return this.#composer.position;
  }

  seal(plain: Uint8Array): Envelope & { type: 'inline' } {
    const [epoch, nonce] = [this.keys.length - 1, randomBytes(NONCE_BYTES)];
    const ciphertext = encrypt(plain, { key: this.#keys.payloads, nonce, context: toUtf8(this.runId) });
    return { type: 'inline', keyId: { type: 'epoch', epoch }, nonce, ciphertext };
  }

  /** One commit. */
  write(atMs: number, ...ops: Operation[]): this {
    for (const op of ops) this.#composer.add(op, atMs);
    for (const each of this.#composer.take()) this.journal.append(encode(commit, each));
    return this;
  }

  say(atMs: number, name: string, chunk: Uint8Array): this {
    const core = this.#streams.get(name) ?? this.#coreOf((writer) => streamSigner(writer, name));
    if (!this.#streams.has(name))
      this.write(atMs, { type: 'stream.open', name, coreKey: coreKeyOf(core.writer.publicKey) });
    this.#streams.set(name, core);
    core.append(encode(streamChunk, this.seal(chunk)));
    return this;
  }

  /** Closes the epoch after `blocks` blocks of its journal, and goes on as `executor`. */
  succeed(executor: KeyPair, blocks: number, certify: (succession: Succession) => CertifiedSuccession): this {
    const pages = [...[...this.#streams.values()].map((core) => core.page()), this.journal.page(blocks)];
    const audit = new Audit();
    this.#kept.push(this.journal.plain.slice(0, blocks));
    for (const [epoch, commits] of this.#kept.entries()) {
      for (const block of commits) audit.readCommit(decode(commit, block));
      const closed = this.past[epoch];
      if (closed) audit.openEpoch(closed.succession);
    }
    const closes = tenureIn({ signed: this.#signed, last: this.past.at(-1) ?? null }).id;
    this.keys.push(newEpochKeys());
    [this.journal, this.#streams] = [this.#coreOf(journalSigner), new Map<string, WrittenCore>()];
    this.#closed.push(...pages.filter(({ head }) => head.length > 0));
    const succession: Succession = {
      closes,
      heads: sorted(
        pages.flatMap(({ head }) => (head.length > 0 ? [head] : [])),
        ({ signer }) => signer,
      ),
      basis: 'timeout',
      coreKey: coreKeyOf(this.journal.writer.publicKey),
      executor: executor.publicKey,
      term: 1,
      stateHash: audit.transcript.hash(),
    };
    this.past.push(certify(succession));
    audit.openEpoch(succession);
    this.#author = { ...this.#author, executor };
    this.#composer = new Composer(audit.transcript, audit.position, 'node');
    return this;
  }

  /** The cores of the present epoch, as they would be sent to a witness. */
  shipment(): { credentials: Dossier; pages: { page: Page; warrant: Track['warrant'] }[] } {
    const { keyholder, executor } = this.#author;
    const run = { signed: this.#signed, last: this.past.at(-1) ?? null };
    const { id } = tenureIn(run);
    const pages = [...this.#streams.values(), this.journal]
      .filter(({ plain }) => plain.length > 0)
      .map((core) => ({
        page: core.page(),
        warrant:
          core === this.journal ? null : WARRANT.sign({ epoch: id, signer: core.writer.publicKey }, executor),
      }));
    const tracks = sorted(
      pages.map(({ page, warrant }) => ({ head: page.head, warrant })),
      ({ head }) => head.signer,
    );
    return {
      credentials: {
        ...openDossier({ ...run, amended: null, keyring: keyholder.wrap(this.keys, id, executor) }),
        tracks,
      },
      pages,
    };
  }

  /** Files it as an indexer does once all of it is durable. */
  async fileIn(...archives: Archive[]): Promise<void> {
    const { credentials, pages } = this.shipment();
    for (const archive of archives) {
      for (const page of [...this.#closed, ...pages.map((each) => each.page)]) await archive.copies.add(page);
      for (const certified of this.past) archive.keepClosedEpoch(certified, true);
      await archive.update(this.runId, (_, save) => save(credentials));
    }
  }

  get #keys(): ReturnType<typeof newEpochKeys> {
    return this.keys.at(-1) as ReturnType<typeof newEpochKeys>;
  }

  #coreOf(signerOf: (writer: Uint8Array) => KeyPair): WrittenCore {
    return new WrittenCore(signerOf(this.#keys.writer), this.#keys.structure);
  }
}
