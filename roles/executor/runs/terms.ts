// The terms on which a run starts: what its starter chose, or else what the executor and the circle make the default.
import { stepDisplayName } from '@workflow/utils/parse-name';
import { z } from 'zod';
import type { Circle } from '../../../core/coordination/circle.ts';
import { durationOr } from '../../../core/coordination/config.ts';
import type { Custodians } from '../../../core/coordination/dispatch.ts';
import { describeEscapes } from '../../../core/engine/bundle.ts';
import { FreeholdError } from '../../../core/node/errors.ts';
import { validate } from '../../../core/node/http.ts';
import { didYouMean } from '../../../core/node/suggest.ts';
import { fromHex } from '../../../core/protocol/bytes.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import type { Policy, Terms } from '../../../core/protocol/manifest.ts';
import { ackThreshold, finalityQuorum, MAX_MEMBERS, type Roster } from '../../../core/protocol/roster.ts';
import { ackSetting, assertReachable } from '../ack-levels.ts';
import { assertProvided, tierSetting } from '../availability.ts';
import type { ExecutorSettings } from '../config.ts';
import type { Deployment } from '../deployments.ts';

/** A starter chooses each by an attribute of this name behind `freehold.`. */
const ATTRIBUTE_PREFIX = 'freehold.';

const listOf = (item: z.ZodString): z.ZodType<string[], string> =>
  z
    .string()
    .transform((text) => [...new Set(text.split(',').map((each) => each.trim()))].filter(Boolean))
    .pipe(z.array(item).max(MAX_MEMBERS));

/** As flags and attributes write them. */
export const choices = z.object({
  ack: ackSetting.optional(),
  availability: tierSetting.optional(),
  readiness: z.enum(['declaration', 'challenge']).optional(),
  participants: listOf(z.string()).optional(),
  failover: listOf(z.string()).optional(),
  cosigners: listOf(z.string()).optional(),
  checkpoint_quorum: z.coerce.number().int().min(1).max(MAX_MEMBERS).optional(),
  retention: durationOr('forever').optional(),
  cancellers: listOf(
    z.string().regex(/^[0-9a-f]{64}$/i, 'Give public keys of 64 hexadecimal digits'),
  ).optional(),
});
export type Choices = z.infer<typeof choices>;

export const attributesFor = (chosen: Record<string, string | undefined>): Record<string, string> =>
  Object.fromEntries(
    Object.entries(chosen).flatMap(([name, value]) =>
      value === undefined ? [] : [[ATTRIBUTE_PREFIX + name, value]],
    ),
  );

export interface TermsParts {
  circle: Circle;
  custodians: Custodians;
  party: { name: string };
  settings: Pick<
    ExecutorSettings,
    | 'vm'
    | 'ack'
    | 'availability'
    | 'faulty_witnesses'
    | 'readiness'
    | 'contract'
    | 'checkpoint_quorum'
    | 'retention'
  >;
  liveness: Policy['liveness'];
}

const invalid = (message: string): FreeholdError => new FreeholdError('REQUEST_INVALID', message);

export function executingParties({ members }: Roster): string[] {
  return sorted(
    new Set(members.flatMap(({ role, party }) => (role === 'executor' ? [party] : []))),
    (party) => party,
  );
}

/** `base` with what was chosen in place of its own. */
export function termsWith(base: Terms, chosen: Choices, { circle, custodians }: TermsParts): Terms {
  const executors = circle.roster.members.filter(({ role }) => role === 'executor');
  const among = (what: string, known: string[]) => (name: string) => {
    if (known.includes(name)) return name;
    throw invalid(`The circle has no ${what} ${JSON.stringify(name)}.${didYouMean(name, known)}`);
  };
  const parties = chosen.participants?.map(among('executor of a party', executingParties(circle.roster)));
  const participants = parties ? sorted(parties, (party) => party) : base.participants;
  const eligible = executors.filter(({ party }) => participants.includes(party));
  const named = chosen.failover?.map(
    among(
      'participating executor',
      eligible.map(({ name }) => name),
    ),
  );
  const isInSet = ({ name, key }: (typeof eligible)[number]): boolean =>
    named?.includes(name) ?? base.failover.some((each) => Buffer.from(each).equals(key));

  const {
    ack = base.policy.ack,
    availability = base.policy.availability,
    readiness = base.policy.readiness,
  } = chosen;
  if (chosen.ack) assertReachable(ack, circle, custodians);
  if (chosen.availability) assertProvided(availability, circle, custodians);
  const cancellers =
    chosen.cancellers && [...new Set(chosen.cancellers.map((key) => key.toLowerCase()))].sort().map(fromHex);
  const signers = chosen.cosigners?.map(
    among(
      'executor',
      executors.map(({ name }) => name),
    ),
  );
  const checkpoint = {
    cosigners: signers
      ? executors.filter(({ name }) => signers.includes(name)).map(({ key }) => key)
      : base.policy.checkpoint.cosigners,
    quorum: chosen.checkpoint_quorum ?? base.policy.checkpoint.quorum,
  };
  if (checkpoint.cosigners.length > 0 && checkpoint.quorum > checkpoint.cosigners.length)
    throw invalid(`A quorum of ${checkpoint.quorum} needs that many cosigners.`);
  return {
    participants,
    failover: eligible.filter(isInSet).map(({ key }) => key),
    policy: {
      ...base.policy,
      ack,
      availability,
      readiness,
      checkpoint,
      retentionMs: chosen.retention === undefined ? base.policy.retentionMs : chosen.retention,
      cancellers: cancellers ?? base.policy.cancellers,
      amendmentQuorum: parties ? finalityQuorum(participants.length) : base.policy.amendmentQuorum,
    },
  };
}

/** `bundle` is undefined for a run in an app, which no other party could replay. A child has `inherited` terms for its default. */
export function termsFor(
  attributes: Record<string, string>,
  bundle: Deployment | undefined,
  parts: TermsParts,
  inherited?: Terms,
): Terms {
  const { circle, party, settings, liveness } = parts;
  const given = Object.keys(choices.shape).map((name) => [name, attributes[ATTRIBUTE_PREFIX + name]]);
  const chosen = validate(choices, Object.fromEntries(given));
  const self = circle.member(circle.self)?.name ?? '';
  const policy: Policy = {
    ack: settings.ack,
    faultyWitnesses: settings.faulty_witnesses,
    availability: settings.availability,
    liveness,
    readiness: settings.readiness,
    checkpoint: { cosigners: [], quorum: settings.checkpoint_quorum },
    cancellers: [],
    amendmentQuorum: 1,
    retentionMs: settings.retention,
  };
  // Whatever is chosen, the executor that creates a run may lead it.
  const withSelf = {
    ...chosen,
    participants: chosen.participants && [...new Set([party.name, ...chosen.participants])],
    failover: chosen.failover?.length ? [self, ...chosen.failover] : chosen.failover,
  };
  const defaults = {
    ack: chosen.ack ?? policy.ack,
    availability: chosen.availability ?? policy.availability,
    participants: withSelf.participants ?? [
      ...new Set([party.name, ...(bundle ? executingParties(circle.roster) : [])]),
    ],
  };
  const terms = inherited
    ? termsWith(inherited, withSelf, parts)
    : termsWith({ participants: [], failover: [], policy }, { ...withSelf, ...defaults }, parts);
  assertAllowsForLiars(terms.policy, circle.witnesses.length);
  assertShareable(terms, bundle, circle.roster);
  return terms;
}

function assertAllowsForLiars({ faultyWitnesses, ack }: Policy, witnesses: number): void {
  if (faultyWitnesses === 0) return;
  if (ack.type !== 'finalized')
    throw invalid('This executor allows for lying witnesses, so every run is finalized.');
  if (ackThreshold(witnesses, faultyWitnesses) > witnesses)
    throw new FreeholdError(
      'CONFIG_INVALID',
      `faulty_witnesses = ${faultyWitnesses} needs more witnesses than the circle's ${witnesses}.`,
    );
}

function assertShareable({ participants }: Terms, bundle: Deployment | undefined, roster: Roster): void {
  const parties = bundle?.stepOwners.length ? executingParties(roster) : [];
  const stray = bundle?.stepOwners.find(({ party }) => !parties.includes(party));
  if (stray)
    throw invalid(
      `The step ${stepDisplayName(stray.step)} belongs to ${JSON.stringify(stray.party)}, and the circle has no executor of that party.`,
    );
  if (!bundle && participants.length > 1)
    throw invalid('Only a run of a deployed bundle can be shared with another party.');
  if (bundle && participants.length > 1) assertDeterministic(bundle);
}

export function assertDeterministic({ escapes }: Pick<Deployment, 'escapes'>): void {
  if (escapes.length === 0) return;
  const lines = [
    "Another party's replay of this workflow code could differ, so it cannot be shared.",
    ...describeEscapes(escapes),
  ];
  throw new FreeholdError('NOT_DETERMINISTIC', lines.join('\n'));
}
