import { expect, it } from 'vitest';
import { nodeKeysOf } from '../../../core/keys/identity.ts';
import { KeyReader, type Reach } from '../../../core/keys/key-reader.ts';
import { Keyholder } from '../../../core/keys/keyholder.ts';
import { createInvite, founding, redeemInvite } from '../../../core/keys/membership.ts';
import { newEpochKeys } from '../../../core/keys/run-keys.ts';
import { EPOCH, LEADER } from '../protocol/circle.ts';
import { coded } from '../protocol/coded.ts';
import { filled, plain } from '../protocol/samples.ts';

const [FOUNDER, JOINER] = [nodeKeysOf(filled(1)), nodeKeysOf(filled(2))];
const circle = founding(FOUNDER, { name: 'a', bootstrap: [], liveness: 'lan' });
const keyholder = new Keyholder(circle.keyholder!);
const keys = [newEpochKeys(), newEpochKeys()];
const keyring = keyholder.wrap(keys, EPOCH, LEADER);

const invite = (reach: Reach) => createInvite(FOUNDER, circle, { role: 'indexer', reach, expiresAtMs: 1 });
const joined = (reach: Reach) => redeemInvite(invite(reach), JOINER, undefined, 0);

it.each([
  ['payloads', {}],
  ['structure', { payloads: null }],
] as const)(
  'an indexer that is invited to read %s gets those keys, and never a writer',
  (reach, withheld) => {
    const opened = new KeyReader(joined(reach).reader!).unwrap(keyring);
    expect(plain(opened)).toEqual(plain(keys.map((each) => ({ ...each, writer: null, ...withheld }))));
  },
);

it("an indexer's invite holds none of the executors' other secrets", () => {
  const { hookKey, wakeKey, subjectKey, readerSecret } = keyholder;
  const holds = (reach: Reach, secret: Uint8Array) =>
    Buffer.from(invite(reach).replace('freehold:', ''), 'base64url').includes(Buffer.from(secret));
  for (const secret of [circle.keyholder!, circle.partySecret!, hookKey, wakeKey, subjectKey])
    expect(holds('payloads', secret)).toBe(false);
  expect([holds('payloads', readerSecret.secret), holds('structure', readerSecret.secret)]).toEqual([
    true,
    false,
  ]);
});

it('the secret of the structure opens no payload key, whatever its holder calls it', () => {
  const { secret } = joined('structure').reader!;
  expect(() => new KeyReader({ reach: 'payloads', secret }).unwrap(keyring)).toThrow(
    coded('KEY_UNAVAILABLE'),
  );
});

it('neither an indexer nor a witness can make an invite for an indexer', () => {
  const witness = redeemInvite(
    createInvite(FOUNDER, circle, { role: 'witness', expiresAtMs: 1 }),
    JOINER,
    'w',
    0,
  );
  expect(witness.reader).toBeNull();
  for (const member of [witness, joined('payloads')])
    expect(() => createInvite(JOINER, member, { role: 'indexer', expiresAtMs: 1 })).toThrow(coded('USAGE'));
});
