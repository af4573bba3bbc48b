// The buyer's app. Both companies can replay this workflow, and each runs only its own steps.
import { approval } from 'freehold';

export interface Requisition {
  id: string;
  items: Record<string, number>;
  /** Public keys, two of which must approve the quote. */
  approvers: string[];
}

export interface Outcome {
  status: 'booked' | 'rejected' | 'expired';
  cents: number;
  consignment?: string;
}

export async function procure({ id, items, approvers }: Requisition): Promise<Outcome> {
  'use workflow';

  const cents = await quote(items);
  const { outcome } = await approval({
    grantedTo: approvers,
    quorum: 2,
    deadline: '14d',
    about: { id, items, cents },
  });
  if (outcome !== 'granted') return { status: outcome, cents };

  const consignment = await ship(id);
  await book(id, cents);
  return { status: 'booked', cents, consignment };
}

// The supplier's steps are only declared here. They run from ../supplier, at its executors.

async function quote(items: Record<string, number>): Promise<number> {
  'use step';
  throw new Error(`Only the supplier can price ${Object.keys(items).join(', ')}.`);
}
quote.owner = 'supplier';

async function ship(id: string): Promise<string> {
  'use step';
  throw new Error(`Only the supplier can ship ${id}.`);
}
ship.owner = 'supplier';

/** A step that names no owner is the starter's, whoever leads the run by then. */
async function book(id: string, cents: number): Promise<void> {
  'use step';
  console.log(`${id}: ${cents} cents are owed to the supplier.`);
}
