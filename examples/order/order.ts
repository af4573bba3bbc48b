// An order, from stock to shipping. Nothing here is particular to Freehold.
import { createHook, getStepMetadata, getWritable, RetryableError, sleep } from 'workflow';

export interface Order {
  id: string;
  customer?: string;
  items: string[];
  /** The URL at which to book a parcel. Without one, the customer collects. */
  carrier?: string;
}

export interface Outcome {
  id: string;
  status: 'shipped' | 'refunded';
  cents: number;
}

const CENTS_PER_ITEM = 1200;

export async function order({ id, items, carrier }: Order): Promise<Outcome> {
  'use workflow';

  const prices = await Promise.all(items.map((item) => reserve(item)));
  const cents = prices.reduce((sum, price) => sum + price, 0);
  await charge(cents);

  // The run now costs nothing until someone answers, be that in a minute or a month.
  const approval = createHook<{ approved: boolean }>({ token: `approve:${id}` });
  await askForApproval(approval.token);
  const { approved } = await approval;

  if (approved) await sleep('1s');
  if (approved && carrier) await bookParcel(carrier, id);
  const status = approved ? 'shipped' : 'refunded';
  await finish(status);
  return { id, status, cents };
}

async function reserve(item: string): Promise<number> {
  'use step';
  await report(`Reserved ${item}`);
  return CENTS_PER_ITEM;
}

async function charge(cents: number): Promise<void> {
  'use step';
  // Plays a payment API that has a bad moment.
  if (getStepMetadata().attempt === 1) {
    throw new RetryableError('The payment API is busy', { retryAfter: '500ms' });
  }
  await report(`Charged ${cents} cents`);
}

async function askForApproval(token: string): Promise<void> {
  'use step';
  await report(`Waiting for ${token}`);
}

async function bookParcel(carrier: string, id: string): Promise<void> {
  'use step';
  // A step that was cut short runs again under the same id, so the carrier can tell a repeat.
  const headers = { 'idempotency-key': getStepMetadata().stepId };
  const { ok, status } = await fetch(carrier, { method: 'POST', headers, body: JSON.stringify({ id }) });
  if (!ok) throw new Error(`The carrier answered ${status}`);
}

async function finish(status: string): Promise<void> {
  'use step';
  await report(`Order ${status}`);
  await getWritable().close();
}

/** Adds a line to the run's stream, which `freehold stream` follows. */
async function report(line: string): Promise<void> {
  const writer = getWritable<string>().getWriter();
  await writer.write(line);
  writer.releaseLock();
}
