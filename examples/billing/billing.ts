// A charge at an API that knows only a static secret, and cannot tell a repeat. freehold.toml puts a gateway before it.
import { gateway, type Reconciliation } from 'freehold';

interface Charge {
  id: string;
  reference: string;
  cents: number;
}

export async function bill(reference: string, cents: number): Promise<Charge> {
  'use workflow';
  return charge(reference, cents);
}

async function charge(reference: string, cents: number): Promise<Charge> {
  'use step';
  const response = await gateway('billing').fetch('/v1/charges', {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ reference, cents }),
  });
  if (!response.ok) throw new Error(`The API answered ${response.status}`);
  return (await response.json()) as Charge;
}

/** Asked when nobody knows whether the charge was made. */
async function findCharge(reference: string): Promise<Reconciliation<Charge>> {
  'use step';
  const response = await gateway('billing').fetch(`/v1/charges?reference=${encodeURIComponent(reference)}`);
  if (!response.ok) throw new Error(`The API answered ${response.status}`);
  const [result] = (await response.json()) as Charge[];
  return result ? { happened: true, result } : { happened: false };
}
charge.recovery = findCharge;
