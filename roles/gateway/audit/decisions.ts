import { Counter, Histogram } from 'prom-client';
import type { Chain } from '../../../core/keys/chain.ts';
import { Allowance } from '../../../core/node/allowance.ts';
import { systemClock } from '../../../core/node/clock.ts';
import type { ErrorCode } from '../../../core/node/errors.ts';
import type { Node } from '../../../core/node/node.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import type { Findings } from '../checks/checkpoint.ts';
import type { AuditLog } from './audit-log.ts';
import type { AuditRecord } from './format.ts';

/** Beyond this, refusals of strangers are only counted, since anyone could otherwise fill the disk. */
export const STRANGERS_PER_SECOND = 100;
const MAX_PATH_LENGTH = 512;

/** The request that is being decided. */
export interface Subject extends Findings {
  upstream: string;
  method: string;
  path: string;
  isForwarded: boolean;
}

/** Puts each decision in the audit log and in the metrics. */
export class Decisions {
  readonly #node: Node;
  readonly #log: AuditLog;
  readonly #upstreams: string[];
  readonly #counter: Counter<'upstream' | 'decision' | 'reason'>;
  readonly #durations: Histogram<'upstream'>;
  readonly #strangers = new Allowance(systemClock, STRANGERS_PER_SECOND);
  #unrecorded = 0;

  constructor(node: Node, log: AuditLog, upstreams: string[]) {
    const registers = [node.metrics];
    this.#node = node;
    this.#log = log;
    this.#upstreams = upstreams;
    this.#counter = new Counter({
      name: 'freehold_gateway_decisions_total',
      help: 'Decisions on requests, by upstream, decision and reason.',
      labelNames: ['upstream', 'decision', 'reason'],
      registers,
    });
    this.#durations = new Histogram({
      name: 'freehold_gateway_upstream_seconds',
      help: 'Time from forwarding a request until the upstream answered or failed.',
      labelNames: ['upstream'],
      buckets: [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30],
      registers,
    });
  }

  /** Nothing is forwarded unless this resolves. */
  async forwarding(subject: Subject): Promise<void> {
    await this.#record(subject, 'forwarded', 'GRANTED');
    subject.isForwarded = true;
  }

  replaying(subject: Subject): Promise<void> {
    return this.#record(subject, 'replayed', 'ANSWER_STORED');
  }

  /** Never rejects: the caller is refused whether or not that can be written down. */
  async refused(subject: Subject, code: ErrorCode): Promise<void> {
    await this.#record(subject, subject.isForwarded ? 'failed' : 'refused', code).catch(() => undefined);
  }

  revoked({ last, upstream }: Chain, by: string): Promise<void> {
    return this.#log.append({
      at: new Date().toISOString(),
      decision: 'revoked',
      reason: 'GRANT_REVOKED',
      upstream,
      grant: last.id,
      by,
    });
  }

  timing<T>({ upstream }: Subject, answered: Promise<T>): Promise<T> {
    const beganAtMs = performance.now();
    return answered.finally(() =>
      this.#durations.observe({ upstream }, (performance.now() - beganAtMs) / 1000),
    );
  }

  /** To be called now and then, and before the log closes. */
  async summarise(): Promise<void> {
    const count = this.#unrecorded;
    this.#unrecorded = 0;
    if (count > 0)
      await this.#log.append({
        at: new Date().toISOString(),
        decision: 'refused',
        reason: 'TOO_MANY_TO_LIST',
        count,
      });
  }

  #record(subject: Subject, decision: AuditRecord['decision'], reason: string): Promise<void> {
    const { upstream, method, signed, circle, chain } = subject;
    this.#counter.inc({ upstream: this.#upstreams.includes(upstream) ? upstream : '', decision, reason });
    if (!subject.isFromExecutor && !this.#strangers.takeAll(1)) {
      this.#unrecorded++;
      return Promise.resolve();
    }
    const record: AuditRecord = {
      at: new Date().toISOString(),
      decision,
      reason,
      upstream,
      method,
      path: subject.path.slice(0, MAX_PATH_LENGTH),
      circle,
      runId: signed?.runId,
      epoch: signed?.epoch,
      executor: signed && toHex(signed.executor),
      key: signed?.key,
      grant: chain?.last.id,
    };
    this.#node.log.debug(record, 'A request was decided.');
    return this.#log.append(record);
  }
}
