import { randomBytes } from 'node:crypto';
import { ballot, signResponse } from '../../core/protocol/acts/ballot.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { decode } from '../../core/protocol/codec.ts';
import { keyPairFromSeed } from '../../core/protocol/signature.ts';
import type { Served } from './served.ts';
import { until } from './terminal.ts';

/** Waits until the run's approval is open to responses at this executor. */
export async function approvalOf(runId: string, at: Served) {
  const { id, deadline } = await until(async () => (await at.inspect(runId)).approvals[0]);
  const shown = await until(
    async () => ((await (await at.fetch(`/v1/approvals/${id}`)).json()) as any).ballot,
  );
  return { id, deadlineMs: Date.parse(deadline!), ballot: decode(ballot, Buffer.from(shown, 'base64')) };
}
type Approval = Awaited<ReturnType<typeof approvalOf>>;

/** Signs as `freehold approve` does, without the time that a process takes to start. */
export class Respondent {
  readonly #keyPair = keyPairFromSeed(randomBytes(32));
  readonly key = toHex(this.#keyPair.publicKey);

  /** Resolves with the code of the refusal, if there is one. */
  async approve(signedFor: Approval, at: Served, sentTo = signedFor): Promise<string | undefined> {
    const said = { approves: true, nonce: randomBytes(16), remark: null };
    const signature = toHex(signResponse(signedFor.ballot, said, this.#keyPair));
    const body = { approves: true, nonce: toHex(said.nonce), signer: this.key, signature };
    return ((await (await at.fetch(`/v1/approvals/${sentTo.id}/responses`, body)).json()) as any).code;
  }
}
