import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Store } from '../../../core/journal/store.ts';
import { MAX_USES_PER_NONCE, Nonces } from '../../../roles/gateway/checks/nonces.ts';
import { Mask } from '../../../roles/gateway/proxy/mask.ts';
import { Responses } from '../../../roles/gateway/proxy/responses.ts';
import { testNode } from '../../core/node/test-node.ts';
import { coded } from '../../core/protocol/coded.ts';

it('masks every secret, overlapping or not, however the answer is cut into chunks', async () => {
  const word = (maxLength: number) => fc.string({ unit: fc.constantFrom('a', 'b'), minLength: 1, maxLength });
  await fc.assert(
    fc.asyncProperty(fc.array(word(5), { maxLength: 3 }), fc.array(word(6)), async (secrets, chunks) => {
      const whole = chunks.join('');
      const isSecret = (at: number) =>
        secrets.some((each) => [...each].some((_, back) => back <= at && whole.startsWith(each, at - back)));
      const masked = await buffer(
        new Mask(secrets).stream(Readable.from(chunks.map((each) => Buffer.from(each)))),
      );
      expect(String(masked)).toBe([...whole].map((char, at) => (isSecret(at) ? '*' : char)).join(''));
    }),
  );
});

describe('a nonce', () => {
  it('serves for at least a minute, remembering its signatures, and never after they are forgotten', () => {
    let nowMs = 0;
    const nonces = new Nonces(() => nowMs);
    const [first, signature] = [nonces.current(), randomBytes(64)];
    nonces.spend(first, signature);
    nowMs = 119_000;
    nonces.spend(first, randomBytes(64));
    expect(() => nonces.spend(first, signature)).toThrow(coded('SIGNATURE_STALE'));
    nowMs = 180_000;
    expect(() => nonces.spend(first, randomBytes(64))).toThrow(coded('SIGNATURE_STALE'));
  });

  it('is replaced early under load, so that its memory is bounded', () => {
    const nonces = new Nonces(() => 0);
    const [first, signature] = [nonces.current(), Buffer.alloc(64)];
    for (let count = 0; count < 2 * MAX_USES_PER_NONCE; count++)
      nonces.spend(first, (signature.writeUInt32BE(count), signature));
    expect(() => nonces.spend(first, randomBytes(64))).toThrow(coded('SIGNATURE_STALE'));
    expect(nonces.current()).not.toBe(first);
  });
});

describe('stored responses', () => {
  const fingerprint = new Uint8Array(32);
  const window = { maxAgeMs: 60_000, maxBytes: 1_500_000 };
  async function keep(responses: Responses, name: string, body: Buffer) {
    await responses.keep(name, fingerprint, { status: 200, headers: [], body: Readable.from([body]) }).kept;
    await turn();
  }
  const held = async (responses: Responses, ...names: string[]) =>
    (await Promise.all(names.map(async (name) => ((await responses.find(name)) ? name : [])))).flat();

  it('leave oldest first when they outgrow their room, also across a restart, and all with age', async () => {
    const store = await Store.open(await testNode(), randomBytes(32));
    const body = randomBytes(600_000);
    for (const name of ['a', 'b', 'c']) await keep(await Responses.open(store, window), name, body);
    const responses = await Responses.open(store, window);
    await responses.sweep();
    expect(await held(responses, 'a', 'b', 'c')).toEqual(['b', 'c']);
    expect((await buffer((await responses.find('b'))!.answer.body as never)).equals(body)).toBe(true);
    await responses.sweep(Date.now() + window.maxAgeMs);
    for (const table of ['responses', 'response-parts', 'response-receipts'])
      expect(await store.table(table, { decode: () => 0 } as never).scan({ limit: 1 })).toEqual([]);
  });
});
