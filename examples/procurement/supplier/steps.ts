// The supplier's app. It has no workflow, and offers two steps to those of the other parties in its circle.
import { FatalError } from 'workflow';

const CENTS_EACH = new Map([
  ['bearing', 1850],
  ['gasket', 240],
]);

export async function quote(items: Record<string, number>): Promise<number> {
  'use step';
  let cents = 0;
  for (const [item, count] of Object.entries(items)) {
    const each = CENTS_EACH.get(item);
    if (each === undefined) throw new FatalError(`The supplier does not sell ${item}.`);
    cents += each * count;
  }
  return cents;
}
quote.owner = 'supplier';

export async function ship(id: string): Promise<string> {
  'use step';
  return `CN-${id}`;
}
ship.owner = 'supplier';
