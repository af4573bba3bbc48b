// Data subjects' values (§9.3). Each is sealed under a key of its subject's, and travels as text inside ordinary payloads.
import type { Seat } from '../../core/coordination/seat.ts';
import type { Subjects } from '../../core/coordination/subjects.ts';
import {
  mapReferences,
  PERSONAL_REFERENCE,
  REDACTED,
  referenceHead,
} from '../../core/engine/personal-reference.ts';
import { box, KEY_BYTES, randomBytes, unbox } from '../../core/keys/cipher.ts';
import type { Keyholder } from '../../core/keys/keyholder.ts';
import { codeOf, FreeholdError } from '../../core/node/errors.ts';
import { KeyedLock } from '../../core/node/keyed-lock.ts';
import { fromHex, fromUtf8, joinBytes, sameBytes, toHex, toUtf8 } from '../../core/protocol/bytes.ts';
import { keyedDigest } from '../../core/protocol/hash.ts';
import { ERASURE, idOfWrap, SUBJECT_ID_BYTES, type SubjectKey } from '../../core/protocol/subject-key.ts';

export interface PersonalParts extends Pick<Seat, 'circle'> {
  keyholder: Keyholder;
  subjects: Subjects;
}

export class PersonalData {
  readonly #parts: PersonalParts;
  readonly #sealing = new KeyedLock();

  constructor(parts: PersonalParts) {
    this.#parts = parts;
  }

  /** Witnesses and custodians know a subject only by this. */
  subjectCalled(name: string): Uint8Array {
    return keyedDigest('subject', this.#parts.keyholder.subjectKey, toUtf8(name.normalize())).subarray(
      0,
      SUBJECT_ID_BYTES,
    );
  }

  /** The reference is given out only once a majority of the witnesses have its key. */
  async seal(name: string, json: string): Promise<string> {
    const subject = this.subjectCalled(name);
    const key = await this.#sealing.run(toHex(subject), () => this.#currentKeyOf(subject));
    const sealed = box(toUtf8(json), this.#unwrap(key), joinBytes(subject, key.id));
    return `${referenceHead(toHex(subject))}${toHex(key.id)}:${Buffer.from(sealed).toString('base64url')}`;
  }

  /** It asks the witnesses every time, so nothing opens once an erasure has been ordered, wherever that was. */
  reveal(reference: string): Promise<string> {
    return this.#open(reference, async (subject) => (await this.#consult(subject)).keys);
  }

  /** A copy of a JSON value for people, with each reference opened or else marked. */
  async show<T>(json: T): Promise<T> {
    const references = new Set<string>();
    mapReferences(json, (reference) => references.add(reference));
    if (references.size === 0) return json;
    const consulted = new Map<string, Promise<SubjectKey[]>>();
    const keysOf = (subject: Uint8Array): Promise<SubjectKey[]> => {
      if (!consulted.has(toHex(subject)))
        consulted.set(
          toHex(subject),
          this.#consult(subject).then(({ keys }) => keys),
        );
      return consulted.get(toHex(subject)) as Promise<SubjectKey[]>;
    };
    const values = new Map<string, unknown>();
    for (const reference of references) {
      const shown = this.#open(reference, keysOf).then((text): unknown => JSON.parse(text));
      values.set(
        reference,
        await shown.catch((error: unknown) => (codeOf(error) === 'SUBJECT_ERASED' ? REDACTED : reference)),
      );
    }
    return mapReferences(json, (reference) => values.get(reference)) as T;
  }

  async keysOf(subject: Uint8Array): Promise<SubjectKey[]> {
    const { keys } = await this.#consult(subject);
    if (keys.length > 0) return keys;
    throw new FreeholdError(
      'SUBJECT_NOT_FOUND',
      'Nothing has been sealed for this subject. Its name must be spelt as the app spells it.',
    );
  }

  /** Resolves once this executor has destroyed the subject's keys, and a majority of the witnesses have the order. */
  async erase(subject: Uint8Array): Promise<void> {
    const { circle, subjects } = this.#parts;
    const { keyPair } = circle;
    const orders = (await this.keysOf(subject)).map((key): SubjectKey => {
      const order = key.order ?? { signer: keyPair.publicKey, signature: ERASURE.sign(key, keyPair) };
      return { ...key, wrap: null, order };
    });
    await this.#consult(subject, orders);
    await subjects.keys.destroyErased();
  }

  async #open(reference: string, keysOf: (subject: Uint8Array) => Promise<SubjectKey[]>): Promise<string> {
    const [, subject, id = '', sealed = ''] = PERSONAL_REFERENCE.exec(reference) ?? [];
    if (!subject) throw new FreeholdError('REQUEST_INVALID', 'This is not what personal() returns.');
    const key = (await keysOf(fromHex(subject))).find((each) => toHex(each.id) === id);
    if (!key) throw new FreeholdError('SUBJECT_NOT_FOUND', 'The value was sealed in another circle.');
    return fromUtf8(
      unbox(Buffer.from(sealed, 'base64url'), this.#unwrap(key), joinBytes(key.subject, key.id)),
    );
  }

  /** A key from an earlier generation is known to a member that has since been removed. */
  async #currentKeyOf(subject: Uint8Array): Promise<SubjectKey> {
    const { generation } = this.#parts.keyholder;
    const { keys, isHeld } = await this.#consult(subject);
    const known = keys.find(({ wrap }) => wrap?.generation === generation);
    if (known && isHeld(known)) return known;
    const wrap = { generation, box: box(randomBytes(KEY_BYTES), this.#wrapKey(generation), subject) };
    const key = known ?? { subject, id: idOfWrap(subject, wrap), wrap, order: null, destroyedBy: [] };
    await this.#consult(subject, [key]);
    return key;
  }

  /** Hands `mine` to a majority of the witnesses, and learns all that they have. */
  async #consult(
    subject: Uint8Array,
    mine: SubjectKey[] = [],
  ): Promise<{ keys: SubjectKey[]; isHeld: (key: SubjectKey) => boolean }> {
    const { circle, subjects } = this.#parts;
    await subjects.keys.merge(mine);
    if (mine.length > 0) await subjects.keys.sync();
    const answers = circle.witnesses.length > 0 ? [...(await circle.poll('subject', { subject, mine }))] : [];
    for (const [witness, theirs] of answers)
      await circle.trusting(witness, () => subjects.keys.merge(theirs));
    return {
      keys: await subjects.keys.of(subject),
      isHeld: ({ id }) => answers.every(([, theirs]) => theirs.some((each) => sameBytes(each.id, id))),
    };
  }

  #unwrap({ subject, wrap }: SubjectKey): Uint8Array {
    if (wrap) return unbox(wrap.box, this.#wrapKey(wrap.generation), subject);
    throw new FreeholdError('SUBJECT_ERASED', 'The value belongs to a data subject that has been erased.');
  }

  #wrapKey(generation: number): Uint8Array {
    const key = this.#parts.keyholder.subjectWrapKey(generation);
    if (key) return key;
    throw new FreeholdError('KEY_UNAVAILABLE', "The circle's latest keys have not reached this node.");
  }
}
