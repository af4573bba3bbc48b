// A witness's part in custody: it hands the custodian what there is to hold, audits it, and keeps the evidence.
import {
  DEMAND,
  DOCKET,
  EXPIRED_RUNS,
  LOTS,
  LOTS_WAIT_MS,
  PAID,
  SUBJECTS,
} from '../../../core/coordination/custody/calls.ts';
import { noSuchContract } from '../../../core/coordination/custody/contracts.ts';
import { DEMANDS_PER_SECOND, deskOf, INQUIRIES_PER_SECOND } from '../../../core/coordination/custody/desk.ts';
import { contractWith, serveCustodians } from '../../../core/coordination/custody/shelf.ts';
import type { Testimony } from '../../../core/coordination/custody/testimony.ts';
import type { Holder } from '../../../core/coordination/holder.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import { answerSwap } from '../../../core/coordination/subjects.ts';
import type { SubjectKeys } from '../../../core/journal/subject-keys.ts';
import { pause } from '../../../core/node/clock.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { BREACH } from '../../../core/protocol/custody/attestation.ts';
import { verifyBill, verifyDemand, verifyPayment } from '../../../core/protocol/custody/bill.ts';
import { type Contract, phaseOf } from '../../../core/protocol/custody/contract.ts';
import type { Feed } from '../feed.ts';
import type { Finals, Ledger } from '../finals.ts';
import type { Fitness } from '../fitness.ts';
import { Bills } from './bills.ts';
import { bytesBefore, type Catalogue, catalogueOf } from './catalogue.ts';
import { CircleCatalogue } from './circle-catalogue.ts';
import { Juror } from './juror.ts';
import { LogCopy } from './log-copy.ts';
import { Minutes } from './minutes.ts';
import { serveTiers } from './tiers.ts';

/** What a busy run writes meanwhile becomes one lot. */
const CATALOGUE_MS = 500;
/** The first catalogue of a large circle takes long, and the evidence must not wait for it. */
const COUNTING_MS = 1000;

export interface CustodyParts extends Seat {
  holder: Holder;
  feed: Feed;
  ledger: Ledger;
  finals: Finals;
  fitness: Fitness;
  subjects: SubjectKeys;
}

export async function serveCustody(parts: CustodyParts): Promise<void> {
  const { circle, archive, blobs, contracts, finals, fitness } = parts;
  const { admission } = parts.membership;
  const log = new LogCopy(circle.disk, archive.copies, parts, admission);
  const whole = await CircleCatalogue.open({ ...parts, log });
  const [minutes, bills] = [new Minutes(circle), new Bills(circle)];
  const catalogueFor = ({ lot }: Contract): Catalogue => (lot ? catalogueOf(lot) : whole);
  const isLive = (contract: Contract): boolean => phaseOf(contract, circle.clock.wallMs()) !== 'ended';

  const jurors = new Map<string, Promise<Juror>>();
  function empanel(): void {
    for (const contract of contracts.all)
      if (!jurors.has(contract.id) && contract.jury.some((key) => sameBytes(key, circle.keyPair.publicKey))) {
        const opening = Juror.open({ ...parts, minutes, admission }, contract, catalogueFor(contract));
        opening.catch((error: unknown) => circle.note('Taking up a contract', error));
        jurors.set(contract.id, opening);
      }
  }
  const jurorFor = async ({ id }: Contract): Promise<Juror> =>
    jurors.get(id) ??
    Promise.reject(new FreeholdError('NOT_A_MEMBER', 'The contract does not name this witness.'));
  contracts.on('change', empanel);
  empanel();
  circle.repeat('Cataloguing the circle', CATALOGUE_MS, async () => {
    if (contracts.all.some((each) => !each.lot && isLive(each))) await whole.refresh();
  });

  async function testify(contract: Contract, from: number): Promise<Testimony> {
    const { lastAudit } = await jurorFor(contract);
    const catalogue = catalogueFor(contract);
    const isCounted = await Promise.race([
      !isLive(contract) || catalogue.refresh().then(() => true),
      pause(circle.clock, COUNTING_MS).then(() => false),
    ]);
    const [attestations, final, accounts, held] = await Promise.all([
      minutes.attestationsFrom(contract, from),
      finals.breachesOf(contract.id),
      bills.accountsOf(contract),
      minutes.heldUnder(contract),
    ]);
    const breaches = final.map((breach) => ({ breach, signature: BREACH.sign(breach, circle.keyPair) }));
    const heldBytes = await bytesBefore(catalogue, held);
    const coveredBytes = isCounted ? (isLive(contract) ? catalogue.bytes : heldBytes) : null;
    const { notice } = contracts.get(contract.hash);
    return { docket: { attestations, breaches, accounts }, notice, coveredBytes, heldBytes, lastAudit };
  }

  // From members.
  circle.serve('docket', ({ contract, from }) => testify(contracts.get(contract), from));
  circle.serve('audit', async (contract) => (await jurorFor(contracts.get(contract))).auditNow());
  circle.serve('accuse', async ({ contract, period, suspects }, from) =>
    (await jurorFor(contracts.get(contract))).answerAccusation(from, period, suspects),
  );
  // A customer that says it has paid needs no proof of the debt.
  circle.serve('pay', async ({ signed, payment }) => {
    const contract = contracts.get(signed.bill.contract);
    verifyBill(contract, signed);
    verifyPayment(contract, signed.bill, payment, contracts.rosters);
    await bills.serve(contract, signed);
    await bills.pay(contract, payment, contracts.rosters);
    return {};
  });
  const hasFailed = async ({ id }: Contract): Promise<boolean> =>
    ((await jurors.get(id))?.lastAudit?.verdict ?? 'pass') !== 'pass';
  serveTiers({ ...parts, catalogue: whole, minutes, hasFailed });

  // From custodians.
  const serve = deskOf(parts);
  serveCustodians({ ...parts, seed: (infohash) => blobs.seed(infohash) });
  serve(LOTS, INQUIRIES_PER_SECOND, async ({ contracts: ids, held }, peer) => {
    fitness.assertFit();
    // A renewal may be a moment old, and not have come here yet.
    const named = contracts.all.filter(({ hash }) => ids.some((id) => sameBytes(id, hash))).filter(isLive);
    const [first] = named.map(({ hash }) => contractWith(contracts, hash, peer));
    if (!first) throw new FreeholdError('CONTRACT_NOT_FOUND', 'None of these contracts is in force here.');
    const catalogue = catalogueFor(first);
    if (held > catalogue.units || named.some((each) => catalogueFor(each).units !== catalogue.units))
      throw new FreeholdError('REQUEST_INVALID', 'That place is not one in this catalogue.');
    for (const contract of named) await minutes.noteHeld(contract, held);
    if (Math.max(held, catalogue.firstUnit) === catalogue.units) await untilGrown();
    return catalogue.pageFrom(held);
  });
  serve(EXPIRED_RUNS, INQUIRIES_PER_SECOND, ({ contract: id, wanted }, peer) => {
    if (contractWith(contracts, id, peer).lot) throw noSuchContract(id);
    fitness.assertFit();
    return Promise.all(wanted.map((runId) => archive.hasExpired(runId)));
  });
  serve(SUBJECTS, INQUIRIES_PER_SECOND, ({ contract: id, wanted }, peer) => {
    const contract = contractWith(contracts, id, peer);
    if (contract.lot || !isLive(contract)) throw noSuchContract(id);
    return answerSwap(parts.subjects, wanted);
  });
  serve(DOCKET, INQUIRIES_PER_SECOND, async ({ contract: id, from, notice }, peer) => {
    const contract = contractWith(contracts, id, peer);
    const juror = await jurorFor(contract);
    // A custodian gives a whole period's notice. One that comes later would void a challenge that it cannot answer.
    const isShort =
      notice && sameBytes(notice.signer, contract.offer.custodian) && juror.hasHeardSince(notice.periods - 1);
    if (notice && !isShort) await contracts.note(contract, notice);
    return testify(contract, from);
  });
  serve(DEMAND, DEMANDS_PER_SECOND, async ({ contract: id, wanted }, peer) => {
    const contract = contractWith(contracts, id, peer);
    verifyDemand(contract, wanted);
    await bills.serve(contract, wanted.signed);
    return {};
  });
  serve(PAID, DEMANDS_PER_SECOND, async ({ contract, wanted }, peer) => {
    await bills.pay(contractWith(contracts, contract, peer), wanted, contracts.rosters);
    return {};
  });

  function untilGrown(): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        stopWaiting();
        whole.off('grown', done);
        resolve();
      };
      const stopWaiting = circle.clock.after(LOTS_WAIT_MS, done);
      whole.on('grown', done);
    });
  }
}
