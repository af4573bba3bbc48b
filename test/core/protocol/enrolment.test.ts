import { expect, it } from 'vitest';
import { APPLICANT, enrol, type Enrolment, inviteIdOf, OFFER } from '../../../core/protocol/enrolment.ts';
import {
  hasRole,
  MAX_MEMBERS,
  MAX_WITNESSES,
  type Role,
  ROLES,
  type Roster,
  witnessSetOf,
} from '../../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';
import { CIRCLE, LEADER, rosterOf, SHARED, STANDBY, STRANGER, THREE, WITNESSES } from './circle.ts';
import { filled } from './samples.ts';

const KEY = filled(50);

function request(
  role: Role,
  { inviter = LEADER, circle = CIRCLE, ticketSeed = 1, offered, ...fields }: any = {},
): Enrolment {
  const ticket = keyPairFromSeed(filled(ticketSeed));
  const offer = {
    circle,
    role,
    expiresAtMs: 1,
    inviter: inviter.publicKey,
    ticket: ticket.publicKey,
    party: 'main',
    foundsParty: false,
    isStructureOnly: false,
    generation: 0,
    replaces: null,
    ...offered,
  };
  const applicant = { key: KEY, name: 'new', writer: role === 'witness' ? filled(51) : null, ...fields };
  const invitation = { offer, signature: OFFER.sign(offer, inviter) };
  return { invitation, applicant, signature: APPLICANT.sign(applicant, ticket) };
}

const admitted = (roster: Roster, enrolment: Enrolment) =>
  (enrol(roster, enrolment) as { roster: Roster }).roster;

function padded(role: Role, count: number): Roster {
  const more = Array.from({ length: count }, (_, i) => ({
    key: filled(100 + i),
    name: `${i}`,
    role,
    writer: null,
    invite: null,
  }));
  return { ...THREE, members: [...THREE.members, ...more] };
}

it('admits an executor in the next version of the roster', () => {
  const roster = admitted(THREE, request('executor', { inviter: STANDBY }));
  expect(hasRole(roster, KEY, 'executor')).toBe(true);
  expect(roster).toMatchObject({ version: 1, newcomer: null, base: THREE.base });
});

it("makes the first witness's core the ledger, with nothing for it to copy", () => {
  expect(admitted(rosterOf(0), request('witness'))).toMatchObject({ base: filled(51), newcomer: null });
});

it('makes a later witness a newcomer, and keeps it one while executors join', () => {
  const roster = admitted(THREE, request('witness', { inviter: WITNESSES[0] }));
  const later = admitted(roster, request('executor', { ticketSeed: 2, key: filled(52), name: 'other' }));
  expect(later).toMatchObject({ version: 2, base: THREE.base, newcomer: KEY });
});

it('lets no witness invite an executor, and no former member anyone', () => {
  expect(enrol(THREE, request('executor', { inviter: WITNESSES[0] }))).toHaveProperty('refused');
  const [former, members] = [true, false].map((isFounder) =>
    THREE.members.filter(({ name }) => (name === 'executor-0') === isFounder),
  );
  expect(enrol({ ...THREE, members, former }, request('executor'))).toHaveProperty('refused');
});

it("among parties, admits a witness only by the invite that they agreed to, and nobody into another's party", () => {
  const witness = request('witness');
  expect(enrol(SHARED, witness)).toEqual({ refused: expect.stringContaining('not agreed'), mayPass: true });
  expect(enrol({ ...SHARED, vacancy: inviteIdOf(witness.invitation.offer) }, witness)).toHaveProperty(
    'roster',
  );
  expect(enrol(SHARED, request('executor'))).toHaveProperty('roster');
  for (const foundsParty of [false, true])
    expect(
      enrol(SHARED, request('executor', { offered: { party: 'supplier', foundsParty } })),
    ).toHaveProperty('mayPass', false);
});

it("refuses an executor's invite from before the keys changed", () =>
  expect(enrol({ ...THREE, generation: 1 }, request('executor'))).toHaveProperty('mayPass', false));

const genuine = request('witness');
const used = admitted(THREE, request('executor', { key: filled(52), name: 'first' }));

it.each<[string, Roster, Enrolment, string]>([
  [
    'an invite to another circle',
    THREE,
    request('executor', { circle: filled(1) }),
    'not one of this circle',
  ],
  [
    'an invite whose role was changed',
    THREE,
    {
      ...request('executor'),
      invitation: { ...genuine.invitation, offer: request('executor').invitation.offer },
    },
    'not one of this circle',
  ],
  [
    'an enrolment that was overheard and given another key',
    THREE,
    { ...genuine, applicant: { ...genuine.applicant, key: filled(53) } },
    'not one of this circle',
  ],
  ['a witness without a core', THREE, request('witness', { writer: null }), 'not one of this circle'],
  ["a stranger's invite", THREE, request('witness', { inviter: STRANGER }), 'may not give it'],
  ['an invite that has been used', used, request('executor'), 'has been used'],
  ['a name that is taken', THREE, request('executor', { name: 'witness-0' }), 'already called'],
  ['one member too many', padded('executor', MAX_MEMBERS - 5), request('executor'), 'at most'],
  ['one witness too many', padded('witness', MAX_WITNESSES - 3), genuine, 'at most'],
])('refuses for good %s', (_, roster, enrolment, reason) => {
  expect(enrol(roster, enrolment)).toEqual({ refused: expect.stringContaining(reason), mayPass: false });
});

it.each<[string, Roster, Enrolment, string]>([
  ['an enrolment that lands twice', admitted(THREE, genuine), genuine, 'a member already'],
  [
    'a witness while another is copying',
    { ...THREE, newcomer: WITNESSES[2].publicKey },
    genuine,
    'still joining',
  ],
  ['an executor before any witness', rosterOf(0), request('executor'), 'have a witness'],
])('puts off %s', (_, roster, enrolment, reason) => {
  expect(enrol(roster, enrolment)).toEqual({ refused: expect.stringContaining(reason), mayPass: true });
});

it('lets only an executor invite an indexer, and an indexer invite nobody', () => {
  const roster = admitted(THREE, request('indexer', { inviter: STANDBY, key: STRANGER.publicKey }));
  expect(hasRole(roster, STRANGER.publicKey, 'indexer')).toBe(true);
  expect(witnessSetOf(roster)).toEqual(witnessSetOf(THREE));
  const refusal = { refused: expect.stringContaining('may not give it'), mayPass: false };
  expect(enrol(THREE, request('indexer', { inviter: WITNESSES[0] }))).toEqual(refusal);
  for (const role of ROLES)
    expect(enrol(roster, request(role, { inviter: STRANGER, ticketSeed: 2, name: 'other' }))).toEqual(
      refusal,
    );
  expect(enrol(rosterOf(0), request('indexer'))).toEqual({
    refused: expect.stringContaining('a witness'),
    mayPass: true,
  });
});
