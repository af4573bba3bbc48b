import { randomUUID } from 'node:crypto';
import { FreeholdError } from '../../../core/node/errors.ts';
import { NONCE_FRESH_MS } from '../../../core/node/gateway-http.ts';

const TURN_MS = 2 * NONCE_FRESH_MS;
export const MAX_USES_PER_NONCE = 250_000;
/** Of a signature's first half, which only the signer can change. */
const REMEMBERED_BYTES = 12;

interface Nonce {
  value: string;
  madeAtMs: number;
  used: Set<string>;
}

/**
 * Makes each signature good once, here. A caller signs a nonce of this process, which remembers signatures for just as
 * long as it takes their nonce. So a restart or a wrong clock lets no captured request through.
 */
export class Nonces {
  readonly #monotonicMs: () => number;
  /** The latest first. */
  #live: Nonce[] = [];

  constructor(monotonicMs = () => performance.now()) {
    this.#monotonicMs = monotonicMs;
  }

  current(): string {
    return this.#turn().value;
  }

  spend(value: string, signature: Buffer): void {
    this.#turn();
    const used = this.#live.find((nonce) => nonce.value === value)?.used;
    const name = signature.toString('latin1', 0, REMEMBERED_BYTES);
    if (used && used.size < 2 * MAX_USES_PER_NONCE && !used.has(name)) return void used.add(name);
    throw new FreeholdError(
      'SIGNATURE_STALE',
      'The signature has been used, or was made for another gateway or too long ago.',
    );
  }

  #turn(): Nonce {
    const nowMs = this.#monotonicMs();
    const [latest] = this.#live;
    if (latest && nowMs - latest.madeAtMs < TURN_MS && latest.used.size < MAX_USES_PER_NONCE) return latest;
    const next = { value: randomUUID(), madeAtMs: nowMs, used: new Set<string>() };
    this.#live = latest && nowMs - latest.madeAtMs < 2 * TURN_MS ? [next, latest] : [next];
    return next;
  }
}
