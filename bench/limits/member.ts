import { randomBytes } from 'node:crypto';
import type { Process } from '../../cli/commands/serve.ts';
import { readEnrolled } from '../../cli/enrolment.ts';
import { openMemberDht } from '../../core/node/swarm/dht.ts';
import { CHUNK_BYTES } from '../../core/node/swarm/frames.ts';
import { Lobby } from '../../core/node/swarm/lobby.ts';
import type { Wire } from '../../core/node/swarm/wire.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';

const SENT_BYTES = 200e6;
const ignore = (): void => undefined;

/** Sends the parts of one message that never ends. A member is not hung up on, so its time is that of all 200 MB. */
export async function floodAsMember({ data, url }: Process): Promise<string> {
  const { keys, membership } = await readEnrolled(data);
  const keyPair = keyPairFromSeed(randomBytes(32));
  const dht = await openMemberDht(
    { network: 'private', host: '127.0.0.1', port: 0 },
    membership.bootstrap,
    0,
  );
  const wire = await new Promise<Wire>((resolve) => {
    const lobby = new Lobby({
      self: toHex(keyPair.publicKey),
      admissionKey: membership.admission,
      deadlineMs: 10_000,
      dropped: ignore,
      isLinked: () => false,
      admit: (_peer, _incarnation, admitted) => resolve(admitted),
    });
    void lobby.enter(
      dht.connect(keys.keyPair.publicKey, { keyPair, relayAddresses: [], localConnection: false }),
    );
  });
  const part = { type: 'part', of: 'request', bytes: new Uint8Array(CHUNK_BYTES) } as const;
  await new Promise<void>((resolve, reject) => {
    wire.listener = { onFrame: ignore, onInvalid: ignore, onClose: () => reject(new Error('It hung up.')) };
    const send = (left: number): void =>
      left > 0 ? wire.send('requests', part, () => send(left - CHUNK_BYTES)) : resolve();
    send(SENT_BYTES);
  });
  await dht.destroy({ force: true });
  if (!(await (await fetch(`${url}/metrics`)).text()).includes('OVERSIZED'))
    throw new Error('No part of the message was dropped.');
  return 'OVERSIZED';
}
