import { open } from 'node:fs/promises';
import { join } from 'node:path';
import type { Customer } from '../../../core/coordination/vendors/customer.ts';
import type { Customers } from '../../../core/coordination/vendors/customers.ts';
import {
  type Decision,
  MAX_DECISION_TEXT,
  MAX_DECISIONS,
  RECENT_DECISIONS,
} from '../../../core/coordination/vendors/decisions.ts';
import { Allowance } from '../../../core/node/allowance.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { toHex } from '../../../core/protocol/bytes.ts';
import { type AuditRecord, filesIn, parseLine } from './format.ts';

/** How far back from the end of the log it looks. */
const TAIL_BYTES = 4 * 1024 * 1024;
const READS_PER_SECOND = 5;

/** Shows a circle's executors and indexers what was decided on that circle's requests. Witnesses see no paths. */
export function serveRecentDecisions(customers: Customers, folder: string): void {
  const allowances = new WeakMap<Customer, Allowance>();
  customers.serve(RECENT_DECISIONS, async (runId, { peer, customer }) => {
    if (customer.member(peer)?.role === 'witness')
      throw new FreeholdError('NOT_A_MEMBER', "A witness may not read a gateway's decisions.");
    const allowance = allowances.get(customer) ?? new Allowance(customer.clock, READS_PER_SECOND);
    allowances.set(customer, allowance);
    if (!allowance.takeAll(1))
      throw new FreeholdError('RATE_LIMITED', 'The circle asks for decisions too often.');

    const circle = toHex(customer.id);
    const decisions: Decision[] = [];
    for await (const text of lastLines(folder)) {
      // Checking a line's signature costs far more than seeing that it is of no interest.
      const records = text.includes(runId ?? circle) ? (parseLine(text)?.records ?? []) : [];
      for (const record of records.reverse()) {
        const isWanted = record.circle === circle && (runId === null || record.runId === runId);
        if (isWanted && decisions.push(decisionOf(record)) === MAX_DECISIONS) return decisions;
      }
    }
    return decisions;
  });
}

function decisionOf(record: AuditRecord): Decision {
  const brief = (text = ''): string => text.slice(0, MAX_DECISION_TEXT).toWellFormed();
  return {
    at: brief(record.at),
    decision: record.decision,
    reason: brief(record.reason),
    upstream: brief(record.upstream),
    method: brief(record.method),
    path: brief(record.path),
    runId: brief(record.runId),
    epoch: record.epoch ?? null,
    executor: brief(record.executor),
  };
}

/** Newest first. Those at either end may be cut short, and then do not parse. */
async function* lastLines(folder: string): AsyncGenerator<string> {
  let left = TAIL_BYTES;
  for (const name of (await filesIn(folder)).reverse()) {
    const file = await open(join(folder, name));
    try {
      const { size } = await file.stat();
      const tail = Buffer.alloc(Math.min(size, left));
      await file.read(tail, 0, tail.length, size - tail.length);
      yield* tail.toString().split('\n').reverse();
      if ((left -= tail.length) === 0) return;
    } finally {
      await file.close();
    }
  }
}
