import { toHex } from '../../core/protocol/bytes.ts';
import { effectKey } from '../../core/protocol/effect-key.ts';
import { CONTRACT, digest, DOMAINS, keyedDigest } from '../../core/protocol/hash.ts';
import { filled, RUN_ID } from '../core/protocol/samples.ts';

const secret = filled(1);
const messages = [filled(0, 0), filled(0xab, 65)];

export const hashes = () => ({
  digests: DOMAINS.flatMap((domain) =>
    messages.map((message) => ({
      domain,
      context: `${CONTRACT} ${domain}`,
      message: toHex(message),
      digest: toHex(digest(domain, message)),
      secret: toHex(secret),
      keyed: toHex(keyedDigest(domain, secret, message)),
    })),
  ),
  effectKeys: [1, 253, '1', 'charge'].map((request) => ({
    runId: RUN_ID,
    stepId: 'step_1',
    request,
    key: toHex(effectKey(RUN_ID, 'step_1', request)),
  })),
});
