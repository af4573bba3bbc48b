// Customers who order payments at whichever executor answers, and write down all that they are told.
import { rm, writeFile } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { ulid } from 'ulid';
import { verifyExport } from '../../core/journal/verify.ts';
import { atMost } from '../../core/node/at-most.ts';
import type { Chance } from '../sim/chance.ts';
import type { Estate } from './estate.ts';
import type { Payment } from './history.ts';

const EVERY_MS = 1000;
const MAX_OPEN = 16;
const POLL_MS = 700;
/** Beyond this a payload is a blob. */
const LARGE_BYTES = 6000;

export class Clients {
  readonly payments: Payment[] = [];
  readonly #estate: Estate;
  readonly #chance: Chance;
  readonly #open = new Set<Promise<unknown>>();
  readonly #orders: NodeJS.Timeout;
  #giveUpAtMs = Infinity;

  constructor(estate: Estate, chance: Chance) {
    this.#estate = estate;
    this.#chance = chance;
    this.#orders = setInterval(() => this.#open.size < MAX_OPEN && this.#track(this.#order()), EVERY_MS);
  }

  /** Orders one plain payment, and says whether it went through in time. */
  probe(patienceMs: number) {
    const paid = this.#track(this.#order({ pauseMs: 0, needsConfirmation: false }, true));
    return Promise.race([paid.then(() => true), delay(patienceMs, false, { ref: false })]);
  }

  /** Orders no more, waits for every run that there is, and has each executor export it. */
  async finish(patienceMs: number) {
    clearInterval(this.#orders);
    this.#giveUpAtMs = performance.now() + patienceMs;
    await Promise.all(this.#open);
    await atMost(4, this.payments, async (payment) => {
      if (!payment.isAcknowledged && (await this.#look(payment)) !== 'RUN_NOT_FOUND')
        await this.#follow(payment);
      if (payment.sightings.length > 0) await this.#export(payment);
    });
  }

  abandon() {
    clearInterval(this.#orders);
    this.#giveUpAtMs = 0;
  }

  #track(work: Promise<void>) {
    this.#open.add(work);
    return work.finally(() => this.#open.delete(work));
  }

  #ask(path: string, body?: unknown) {
    return this.#chance.pick(this.#estate.all('executor')).ask(path, body);
  }

  async #persist(isDone: () => Promise<boolean>) {
    while (!(await isDone()) && performance.now() < this.#giveUpAtMs) await delay(POLL_MS);
  }

  /** One client in four takes the first failure for an answer. */
  async #order(terms = {}, retries = this.#chance.happens(0.75)) {
    const chance = this.#chance;
    const runId = `wrun_${ulid()}`;
    const order = {
      reference: `order-${this.payments.length}`,
      cents: chance.between(1, 100_000),
      memo: Buffer.from(chance.bytes(chance.happens(0.15) ? LARGE_BYTES : 12)).toString('base64'),
      pauseMs: chance.happens(0.4) ? chance.between(100, 5000) : 0,
      needsConfirmation: chance.happens(0.3),
      ...terms,
    };
    const confirmation = order.needsConfirmation ? ulid() : null;
    const payment: Payment = {
      runId,
      order,
      confirmation,
      isAcknowledged: false,
      sightings: [],
      exports: [],
    };
    this.payments.push(payment);
    await this.#persist(async () => {
      const { code } = await this.#ask('/v1/runs', { workflow: 'pay', args: [order], runId });
      payment.isAcknowledged = code === undefined || code === 'CONFLICT';
      return payment.isAcknowledged || !retries;
    });
    if (payment.isAcknowledged) await this.#follow(payment);
  }

  /** A confirmation that was acknowledged is never sent again, so losing one leaves its run unfinished. */
  async #follow(payment: Payment) {
    const { order, confirmation: payload } = payment;
    let isConfirmed = payload === null;
    await this.#persist(async () => {
      isConfirmed ||= !(await this.#ask('/v1/hooks', { token: order.reference, payload, resumeId: payload }))
        .code;
      return /^(completed|failed|cancelled)$/.test(await this.#look(payment));
    });
  }

  async #look({ runId, sightings }: Payment): Promise<string> {
    const { code, entries, transcriptHash, status, result } = await this.#ask(`/v1/runs/${runId}`);
    if (!code) sightings.push({ entries, transcriptHash, status, result });
    return code ?? status;
  }

  async #export({ runId, exports }: Payment) {
    const file = this.#estate.site.shell.path(`${runId}.freehold`);
    for (const executor of this.#estate.all('executor')) {
      try {
        const response = await executor.fetch(`/v1/runs/${runId}/export?payloads=true`);
        if (!response.ok) throw new Error(await response.text());
        await writeFile(file, response.body!);
        const { entries, transcriptHash, status } = await verifyExport(file);
        exports.push({ entries, transcriptHash, status });
      } catch (error) {
        exports.push({ error: `${executor.name}: ${(error as Error).message}` });
      }
    }
    await rm(file, { force: true });
  }
}
