// A run's header as it stands after its amendments, and what that says about who may lead the run.
import { sameBytes } from './bytes.ts';
import type { Header, Terms } from './manifest.ts';
import { hasRole, memberOf, type Roster } from './roster.ts';

/** Its hash and its signature are those of no manifest. */
export type Charter = Omit<Header, 'bodyHash'>;

export const charterOf = (header: Header, amended: Terms | undefined): Charter =>
  amended ? { ...header, ...amended } : header;

/** Whether any party but its starter has a part in the run. */
export const isShared = ({ party, participants }: Charter): boolean =>
  participants.some((each) => each !== party);

/** A failover set whose every executor has left the circle binds nobody, or the run would be lost with them. */
export function isEligible(
  executor: Uint8Array,
  { participants, failover }: Charter,
  roster: Roster,
): boolean {
  const member = memberOf(roster, executor);
  const named = failover.filter((key) => hasRole(roster, key, 'executor'));
  const isNamed = named.length === 0 || named.some((key) => sameBytes(key, executor));
  return member?.role === 'executor' && participants.includes(member.party) && isNamed;
}
