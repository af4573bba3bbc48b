// What either party can do with its contracts. An executor and a blind peer have the same routes for it.
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { atMost } from '../../node/at-most.ts';
import { FreeholdError } from '../../node/errors.ts';
import { jsonBody } from '../../node/http.ts';
import { MAX_REFERENCE_BYTES } from '../../protocol/custody/bill.ts';
import { type Contract, phaseOf } from '../../protocol/custody/contract.ts';
import { accountNumbered } from '../../protocol/custody/record.ts';
import type { CertifiedRoster } from '../../protocol/roster.ts';
import { contractsCalled } from './contracts.ts';
import { recordOf } from './documents.ts';
import { byName, type ContractReport, type Inquiry, reportOn } from './report.ts';

const CONTRACTS_AT_ONCE = 32;

export interface Party<C extends Contract> {
  all(): Promise<C[]>;
  get(id: Uint8Array): C;
  chainOf(contract: C): CertifiedRoster[];
  inquire(contract: C): Promise<Inquiry>;
  /** What this party knows to be wrong, beside what the witnesses say. */
  problemOf(contract: C): string | null;
  /** Gives the shortest notice that this party may. */
  end(contract: C): Promise<void>;
  pay(contract: C, number: number, reference: string): Promise<void>;
}

const paymentBody = z.strictObject({
  number: z.int().min(1),
  reference: z
    .string()
    .refine(
      (text) => text.isWellFormed() && Buffer.byteLength(text) <= MAX_REFERENCE_BYTES,
      `Write at most ${MAX_REFERENCE_BYTES} bytes`,
    ),
});

type Named = { Params: { name: string } };

export function addContractRoutes<C extends Contract>(server: FastifyInstance, party: Party<C>): void {
  const called = async (name: string): Promise<C[]> => contractsCalled(name, await party.all());

  async function reportsOn(contracts: C[]): Promise<{ contracts: ContractReport[] }> {
    const reports: ContractReport[] = [];
    await atMost(CONTRACTS_AT_ONCE, contracts, async ({ hash }) => {
      const inquiry = await party.inquire(party.get(hash));
      // The inquiry may have brought a notice.
      const contract = party.get(hash);
      const report = reportOn(contract, inquiry, Date.now());
      const own = report.state === 'ended' ? null : party.problemOf(contract);
      reports.push({ ...report, problem: [own, report.problem].filter(Boolean).join(' ') || null });
    });
    return { contracts: reports.sort(byName) };
  }

  server.get('/v1/custody', async () => reportsOn(await party.all()));

  server.get<Named>('/v1/custody/:name/record', async ({ params }) => {
    const latest = (await called(params.name)).at(-1) as C;
    const { record } = await party.inquire(latest);
    return recordOf({ rosters: party.chainOf(latest), file: party.get(latest.hash), record });
  });

  // A name stands for a contract and its renewal alike.
  server.delete<Named>('/v1/custody/:name', async ({ params }) => {
    const named = await called(params.name);
    const live = named.filter((each) => phaseOf(each, Date.now()) !== 'ended');
    for (const contract of live) await party.end(contract);
    return reportsOn(live.length > 0 ? live : named.slice(-1));
  });

  server.post<Named>('/v1/custody/:name/payments', async (request) => {
    const { number, reference } = jsonBody(paymentBody, request);
    for (const contract of await called(request.params.name)) {
      if (!accountNumbered((await party.inquire(contract)).record, number)) continue;
      await party.pay(contract, number, reference);
      return reportsOn([contract]);
    }
    throw new FreeholdError(
      'INVOICE_NOT_FOUND',
      `That contract has no invoice ${number}. \`freehold custody list\` shows its invoices.`,
    );
  });
}
