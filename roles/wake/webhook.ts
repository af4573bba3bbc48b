import { createHmac, randomUUID } from 'node:crypto';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { WakeTerms } from '../../core/coordination/wake/calls.ts';
import { isoOf } from '../../core/node/dates.ts';
import { codeOf, FreeholdError, messageOf } from '../../core/node/errors.ts';
import { lookupAs } from '../../core/node/network.ts';
import { Rounds } from '../../core/node/rounds.ts';
import type { Contract } from './contract.ts';

const DEADLINE_MS = 10_000;
/** An executor takes a while to start, and one that does not come must not be called for ever at that rate. */
const FIRST_PAUSE_MS = 5000;
const MAX_PAUSE_MS = 300_000;

type Target = NonNullable<WakeTerms['webhook']>;

/** Asks a customer's platform to start an executor. Calls are signed as Standard Webhooks prescribes. */
export class Webhook {
  /** Tells the customer at once of a target that would be refused when it is needed. A round never rejects. */
  readonly checks = new Rounds(async () => {
    const { webhook } = this.#contract.terms;
    this.#contract.report('webhook', webhook && (await this.#addressOf(webhook).then(() => null, messageOf)));
  });
  readonly #contract: Contract;
  #pauseMs = FIRST_PAUSE_MS;
  #notBeforeMs = 0;
  #isBusy = false;

  constructor(contract: Contract) {
    this.#contract = contract;
  }

  /** Call for as long as a due timer has no executor. */
  call(dueAtMs: number): void {
    const contract = this.#contract;
    const { terms, vendor, clock } = contract;
    if (!terms.webhook || this.#isBusy || clock.monotonicMs() < this.#notBeforeMs) return;
    this.#isBusy = true;
    const event = {
      type: 'freehold.wake',
      timestamp: new Date(clock.wallMs()).toISOString(),
      data: { circle: contract.circle, service: contract.name, dueAt: isoOf(dueAtMs) },
    };
    void this.#post(terms.webhook, JSON.stringify(event))
      .then(() => null, messageOf)
      .then((failure) => {
        vendor.metrics.webhooks.inc({ outcome: failure ? 'failed' : 'delivered' });
        contract.report('webhook', failure);
        this.#notBeforeMs = clock.monotonicMs() + this.#pauseMs;
        this.#pauseMs = Math.min(2 * this.#pauseMs, MAX_PAUSE_MS);
        this.#isBusy = false;
      });
  }

  /** Nothing is overdue any more, so the next timer may call at once, but for the shortest pause. */
  rest(): void {
    this.#notBeforeMs = Math.min(this.#notBeforeMs, this.#contract.clock.monotonicMs() + FIRST_PAUSE_MS);
    this.#pauseMs = FIRST_PAUSE_MS;
  }

  async #addressOf({ url }: Target): Promise<string> {
    const { targets } = this.#contract.vendor;
    if (URL.canParse(url) && /^https?:$/.test(new URL(url).protocol)) return targets.addressOf(new URL(url));
    throw new FreeholdError('REQUEST_INVALID', 'The webhook is not an http or https URL.');
  }

  /** It follows no redirect and reads no body. The URL may hold a secret, so no error repeats it. */
  async #post(target: Target, body: string): Promise<void> {
    const { clock } = this.#contract;
    const address = await this.#addressOf(target);
    const [id, seconds] = [`msg_${randomUUID()}`, Math.floor(clock.wallMs() / 1000)];
    const tag = createHmac('sha256', target.secret).update(`${id}.${seconds}.${body}`).digest('base64');
    const options = {
      method: 'POST',
      agent: false,
      lookup: lookupAs(address),
      headers: {
        'content-type': 'application/json',
        'webhook-id': id,
        'webhook-timestamp': seconds,
        'webhook-signature': `v1,${tag}`,
      },
    };
    const url = new URL(target.url);
    const status = await new Promise<number>((resolve, reject) => {
      const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, options, (response) => {
        resolve(response.statusCode ?? 0);
        request.destroy();
      });
      const deadline = setTimeout(() => request.destroy(), DEADLINE_MS).unref();
      request
        .on('socket', (socket) => socket.unref())
        .on('error', (error) =>
          reject(new Error(`The webhook gave no answer (${codeOf(error) ?? 'error'}).`)),
        )
        .on('close', () => {
          clearTimeout(deadline);
          reject(new Error('The webhook gave no answer.'));
        })
        .end(body);
    });
    if (status < 200 || status > 299) throw new Error(`The webhook answered with status ${status}.`);
  }
}
