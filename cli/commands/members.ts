// Changing a running circle's members.
import { setTimeout as delay } from 'node:timers/promises';
import type { CircleStatus } from '../../core/coordination/status.ts';
import { offerIn, type Wanted } from '../../core/keys/membership.ts';
import { drawRotation } from '../../core/keys/rotation.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { didYouMean } from '../../core/node/suggest.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { needsConsent } from '../../core/protocol/enrolment.ts';
import { type Motion, reduceMotion, type SignedMotion } from '../../core/protocol/motion.ts';
import { finalityQuorum, type Member, memberOf, type Role, type Roster } from '../../core/protocol/roster.ts';
import type { HandoffReport } from '../../roles/executor/api/circle-routes.ts';
import type { ClientOptions } from '../client.ts';
import { type Signatory, signatoryOf, submit, withSignature } from '../drafts.ts';
import { readEnrolled } from '../enrolment.ts';
import { print } from '../output.ts';
import { type InviteOptions, inviteFrom, printInvite } from './membership.ts';

const POLL_MS = 100;
const REMOVAL_PATIENCE_MS = 120_000;

type Options = ClientOptions & { draft?: string };

export async function add(role: Role, options: Options & InviteOptions): Promise<void> {
  const by = await signatoryOf(options);
  await admit(by, { role }, undefined, options);
}

export async function remove(name: string, options: Options): Promise<void> {
  const by = await signatoryOf(options, name);
  const roster = await by.roster();
  const member = memberCalled(name, roster);
  const awaited = await move(by, roster, removalOf(member, roster, by), options.draft);
  print(options, { removed: awaited ? null : name, awaited: awaited ?? null }, () =>
    awaited ? [awaited] : [`${name} has been removed.`, ...adviceAfter(member)],
  );
}

/** A witness that works stays until its successor has caught up. One that does not would only raise the quorum meanwhile. */
export async function replace(name: string, options: Options & InviteOptions): Promise<void> {
  const by = await signatoryOf(options, name);
  const roster = await by.roster();
  const member = memberCalled(name, roster);
  const { role, key, party, isStructureOnly } = member;
  if (role === 'witness') {
    const isAtWork = (await statusAt(by)).members.some((each) => each.name === name && each.ready);
    return admit(by, { role, replaces: isAtWork ? key : undefined }, isAtWork ? undefined : key, options);
  }
  if (party !== by.membership.party)
    throw new FreeholdError(
      'NOT_AUTHORIZED',
      `${name} is of the party ${party}, which replaces its own ${role}s.`,
    );
  await move(by, roster, removalOf(member, roster, by), undefined);
  for (const line of [`${name} has been removed.`, ...adviceAfter(member)]) console.error(line);
  // The invite must carry the new keys, which the node saves a moment after it has them.
  const hasNewKeys = async (): Promise<boolean> =>
    (await readEnrolled(by.data)).membership.rotations.length > roster.generation;
  await until(hasNewKeys, 'The node has not saved the new keys.');
  await admit({ ...by, ...(await readEnrolled(by.data)) }, { role }, undefined, {
    ...options,
    structureOnly: isStructureOnly,
  });
}

async function admit(
  by: Signatory,
  wanted: Pick<Wanted, 'role' | 'replaces'>,
  removes: Uint8Array | undefined,
  options: Options & InviteOptions,
): Promise<void> {
  const [invite, roster] = await Promise.all([inviteFrom(by, wanted, options), by.roster()]);
  const offer = offerIn(invite);
  const admits = needsConsent(offer, roster) ? offer : null;
  const awaited =
    (admits ?? removes) && (await move(by, roster, { admits, removes: removes ?? null }, options.draft));
  printInvite(invite, options, { awaited: awaited ?? null });
  if (awaited && !options.json) console.error(awaited);
}

function memberCalled(name: string, { members }: Roster): Member {
  const found = members.find((each) => each.name === name);
  if (found) return found;
  const hint = didYouMean(
    name,
    members.map((each) => each.name),
  );
  throw new FreeholdError('REQUEST_INVALID', `The circle has no member ${JSON.stringify(name)}.${hint}`);
}

function removalOf(
  { key, role, name }: Member,
  roster: Roster,
  { keys, membership }: Signatory,
): Partial<Motion> {
  if (role === 'witness') return { removes: key };
  if (membership.role !== 'executor' || toHex(key) === toHex(keys.keyPair.publicKey))
    throw new FreeholdError('USAGE', `Removing ${name} draws new keys, so run it at an executor that stays.`);
  return { removes: key, rotation: drawRotation(roster, key) };
}

function move(
  by: Signatory,
  roster: Roster,
  change: Partial<Motion>,
  file: string | undefined,
): Promise<string | undefined> {
  const motion = {
    circle: by.membership.circle,
    version: roster.version,
    removes: null,
    rotation: null,
    admits: null,
    ...change,
  };
  const { signed } = withSignature(
    { type: 'motion', signed: { motion, signatures: [] } } as const,
    by.keys.keyPair,
  );
  return carryOut(by, signed, file);
}

/** Resolves once a removal is complete, or with why the motion waits. */
export async function carryOut(
  by: Signatory,
  signed: SignedMotion,
  file: string | undefined,
): Promise<string | undefined> {
  const roster = await by.roster();
  const removed = signed.motion.removes && memberOf(roster, signed.motion.removes);
  const passes = 'roster' in reduceMotion(roster, signed);
  if (removed && passes) await prepareFor(removed, by);
  const awaited = await submit(by.client, { type: 'motion', signed }, file);
  if (awaited || !removed) return awaited;

  const isComplete = async (): Promise<boolean> => {
    // A node that has removed itself stops soon afterwards.
    const { members } = await statusAt(by);
    return members.every(({ key, change }) => key !== toHex(removed.key) && change !== 'rekeying');
  };
  await until(
    isComplete,
    `The removal of ${removed.name} is final, and goes on. \`freehold status\` shows when it is complete.`,
  );
  return undefined;
}

async function prepareFor({ name, role, party }: Member, by: Signatory): Promise<void> {
  const { members } = await statusAt(by);
  const rest = members.filter((each) => each.role === 'witness' && each.name !== name);
  const [ready, needed] = [rest.filter((each) => each.ready).length, finalityQuorum(rest.length)];
  if (role === 'witness' && ready < needed)
    throw new FreeholdError(
      'NO_QUORUM',
      `Without ${name} the circle needs ${needed} ready witnesses, and has ${ready}. Nothing was changed.`,
    );
  // Its runs would be taken from it in any case. This spares the steps that are under way.
  const isOursAndUp =
    by.membership.role === 'executor' &&
    party === by.membership.party &&
    members.some((each) => each.name === name && each.ready);
  for (let after: string | null | undefined; role === 'executor' && isOursAndUp && after !== null;) {
    const report: HandoffReport = await by.client.call('/v1/handoff', { body: { from: name, after } });
    after = report.cursor;
  }
}

const statusAt = ({ client }: Signatory): Promise<CircleStatus> => client.call<CircleStatus>('/v1/status');

async function until(isDone: () => Promise<boolean>, complaint: string): Promise<void> {
  for (const deadline = Date.now() + REMOVAL_PATIENCE_MS; !(await isDone()); await delay(POLL_MS))
    if (Date.now() > deadline) throw new FreeholdError('TIMED_OUT', complaint);
}

export function adviceAfter({ role }: Pick<Member, 'role'>): string[] {
  return role === 'witness'
    ? ['A custody contract is audited by the witnesses that it names. Renew any that named this one.']
    : [
        "The circle's keys have changed. Earlier recovery keys and invites no longer work: run `freehold backup --recovery-keys` now.",
      ];
}
