import { randomUUID } from 'node:crypto';
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { contractsCalled } from '../../../core/coordination/custody/contracts.ts';
import { describeContract } from '../../../core/coordination/custody/documents.ts';
import { inquire } from '../../../core/coordination/custody/report.ts';
import { addContractRoutes } from '../../../core/coordination/custody/routes.ts';
import { serveCustodians } from '../../../core/coordination/custody/shelf.ts';
import { noQuorum } from '../../../core/coordination/poll.ts';
import type { Seat } from '../../../core/coordination/seat.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { jsonBody } from '../../../core/node/http.ts';
import { type Network, parseOrigin } from '../../../core/node/network.ts';
import { Turns } from '../../../core/node/turns.ts';
import { fromHex, toHex } from '../../../core/protocol/bytes.ts';
import { signPayment } from '../../../core/protocol/custody/bill.ts';
import { type Contract, isJuryOf, signNotice } from '../../../core/protocol/custody/contract.ts';
import { RAIL_NAMES } from '../../../core/protocol/custody/offer.ts';
import { type Account, accountNumbered } from '../../../core/protocol/custody/record.ts';
import { finalityQuorum } from '../../../core/protocol/roster.ts';
import { vendorFields } from '../api/vendor-fields.ts';
import { audit } from './audit.ts';
import { hire, lastPeriodsOf } from './hire.ts';
import { blobLot, coreLot, seedOf, type SubjectParts } from './subjects.ts';

export interface CustodyParts
  extends SubjectParts, Pick<Seat, 'archive' | 'contracts' | 'vendors' | 'membership'> {
  network: Network;
}

const hireBody = z
  .strictObject({
    ...vendorFields,
    request_id: z.uuid().optional(),
    offer: z
      .string()
      .regex(/^[0-9a-f]{16}$/, "Give the offer's id, which is 16 hex digits")
      .optional(),
    blob: z
      .string()
      .regex(/^[0-9a-f]{64}$/, 'Give an infohash')
      .optional(),
    core: z.strictObject({ run: z.string().min(1).max(64), epoch: z.int().min(0).optional() }).optional(),
    quota_bytes: z.int().min(1).optional(),
    term_seconds: z
      .int()
      .min(1)
      .max(2 ** 32)
      .optional(),
    rail: z.enum(RAIL_NAMES).optional(),
  })
  .refine(
    ({ blob, core, quota_bytes }) => [blob, core, quota_bytes].filter(Boolean).length <= 1,
    'Give a blob, a core, or a quota for the whole circle',
  );

/** A circle's side of its contracts for custody. */
export function addCustodyRoutes(server: FastifyInstance, parts: CustodyParts): void {
  const { circle, contracts, blobs, network } = parts;
  serveCustodians({
    ...parts,
    seed: (infohash, isNamed) => (isNamed ? seedOf(parts, infohash) : blobs.seed(infohash)),
  });

  // So that the second of two hires under one name is a renewal.
  const hiring = new Turns(1);
  server.post('/v1/custody', async (request) => {
    const { name, url, ca, blob, core, ...asked } = jsonBody(hireBody, request);
    if (circle.witnesses.length === 0)
      throw new FreeholdError(
        'HIRE_FAILED',
        'A custodian is fed and audited by witnesses, and the circle has none. Add one with `freehold invite witness`.',
      );
    const lot = blob
      ? await blobLot(parts, fromHex(blob))
      : core
        ? await coreLot(parts, core.run, core.epoch)
        : null;
    const wanted = {
      name,
      url: parseOrigin(url) as string,
      ca: ca ?? null,
      network,
      lot,
      rail: asked.rail,
      requestId: asked.request_id ?? randomUUID(),
      offerId: asked.offer,
      quotaBytes: asked.quota_bytes,
      termMs: asked.term_seconds && asked.term_seconds * 1000,
    };
    return describeContract(await hiring.run(() => hire(parts, wanted)));
  });

  server.post('/v1/custody/audits', async (request) => {
    const { contract: name } = jsonBody(z.strictObject({ contract: z.string().max(64).optional() }), request);
    await contracts.refresh();
    const named = name === undefined ? contracts.all : contractsCalled(name, contracts.all);
    const inForce = contracts.inForce.filter((each) => named.includes(each));
    if (name !== undefined && inForce.length === 0)
      throw new FreeholdError('CONTRACT_NOT_FOUND', `${name} is not in force.`);
    const audits = await Promise.all(inForce.map((each) => audit(circle, each)));
    return { contracts: audits.sort((a, b) => a.name.localeCompare(b.name)) };
  });

  addContractRoutes<Contract>(server, {
    // Without a quorum it shows those that are known here.
    all: () =>
      contracts
        .refresh()
        .catch(() => undefined)
        .then(() => contracts.all),
    get: (id) => contracts.get(id),
    chainOf: () => circle.rosters,
    inquire: (contract) => inquire(parts, contract),
    problemOf: (contract) =>
      contract.notice || isJuryOf(contract, circle.roster)
        ? null
        : "It does not name all of the circle's witnesses. Hire it again to renew it.",
    async end(contract) {
      const notice = signNotice(contract, lastPeriodsOf(contract, Date.now()), circle.keyPair);
      await contracts.publish({ signed: contract.signed, notice });
    },
    async pay(contract, number, reference) {
      const { signed } = accountNumbered((await inquire(parts, contract)).record, number) as Account;
      const declared = { signed, payment: signPayment(signed.bill, reference, circle.keyPair) };
      const told = await Promise.allSettled(
        contract.jury.map((juror) => circle.ask(toHex(juror), 'pay', declared)),
      );
      const [count, quorum] = [
        told.filter(({ status }) => status === 'fulfilled').length,
        finalityQuorum(told.length),
      ];
      if (count < quorum) throw noQuorum(count, quorum);
    },
  });
}
