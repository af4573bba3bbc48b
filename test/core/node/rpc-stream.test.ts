import { once } from 'node:events';
import { duplexPair } from 'node:stream';
import { expect, it, vi } from 'vitest';
import { FreeholdError } from '../../../core/node/errors.ts';
import { rpcOverStream } from '../../../core/node/rpc-stream.ts';
import { coded } from '../protocol/coded.ts';

const lost = () => new FreeholdError('PEER_UNREACHABLE', 'It has gone.');
const echo = (_method: string, params: unknown) => Promise.resolve(params);

it('keeps frames whole however the stream cuts or joins them', async () => {
  const [[ours, wire], [relay, theirs]] = [duplexPair(), duplexPair()];
  wire.on('data', (bytes: Buffer) => {
    for (let at = 0; at < bytes.length; at += 3) relay.write(bytes.subarray(at, at + 3));
  });
  const answers: Buffer[] = [];
  relay.on('data', (bytes) => answers.push(bytes) === 3 && wire.write(Buffer.concat(answers)));
  rpcOverStream(theirs, echo, { lost, onMalformed: vi.fn() });
  const peer = rpcOverStream(ours, echo, { lost, onMalformed: vi.fn() });
  const values = ['text', { at: new Date(1) }, new Uint8Array(1000).fill(7)];
  expect(await Promise.all(values.map((value) => peer.call('echo', value)))).toEqual(values);
});

it.each([
  ['is too long', [0xff, 0xff, 0xff, 0xff]],
  ['is empty', [0, 0, 0, 0]],
  ['is no frame', [0, 0, 0, 1, 0x01]],
])('hangs up on a frame that %s, and fails the calls under way', async (_what, bytes) => {
  const [ours, theirs] = duplexPair();
  const onMalformed = vi.fn();
  const call = rpcOverStream(ours, echo, { lost, onMalformed }).call('echo', 1);
  await once(theirs, 'data');
  theirs.write(Buffer.from(bytes));
  await expect(call).rejects.toThrow(coded('PEER_UNREACHABLE'));
  expect(onMalformed).toHaveBeenCalledOnce();
});
