// The wake services of a circle side by side, as any member can see them.
import { dateOfDay } from '../../node/clock.ts';
import { isoOf } from '../../node/dates.ts';
import { messageOf } from '../../node/errors.ts';
import type { Engagement } from '../../protocol/engagement.ts';
import { DAY_MS, dayOf } from '../../protocol/timer.ts';
import {
  addTallies,
  type Figures,
  figuresOf,
  NO_WAKES,
  type Service,
  type Tally,
} from '../../protocol/wake-receipt.ts';
import type { Circle } from '../circle.ts';
import type { Vendors } from '../vendors/vendors.ts';
import { STANDING } from './calls.ts';
import { serviceOf } from './desk.ts';

const ASK_DEADLINE_MS = 3000;

export interface ServiceReport extends Figures {
  name: string;
  url: string;
  state: 'ready' | 'impaired' | 'unreachable' | 'ended';
  problem: string | null;
  expiresAt: string | null;
}

export interface WakesReport {
  since: string;
  services: ServiceReport[];
  /** The executors that did not answer, whose counts are therefore missing. */
  uncounted: string[];
}

export const nameOfService = ({ name, url }: Service): string => `${name} ${url}`;

/** One total for each service, whatever the days and executors of its parts. */
export function totalsOf(
  parts: { service: Service; tally: Tally }[],
): Map<string, { service: Service; tally: Tally }> {
  const totals = new Map<string, { service: Service; tally: Tally }>();
  for (const part of parts) {
    const name = nameOfService(part.service);
    totals.set(name, {
      service: part.service,
      tally: addTallies(totals.get(name)?.tally ?? NO_WAKES, part.tally),
    });
  }
  return totals;
}

export async function standingOf(
  vendors: Vendors,
  engagement: Engagement,
): Promise<Pick<ServiceReport, 'state' | 'problem'>> {
  const [contact] = vendors.contactsOf(engagement);
  if (!contact?.peer) return { state: 'unreachable', problem: contact?.problem ?? null };
  return vendors.ask(contact.peer, STANDING, {}, { deadlineMs: ASK_DEADLINE_MS, isAlone: true }).then(
    (problem) => ({ state: problem ? 'impaired' : 'ready', problem }),
    (error: unknown) => ({ state: 'unreachable', problem: messageOf(error) }),
  );
}

/** The figures are the executors' own. A service is asked only how it stands. */
export async function compareWakes(circle: Circle, vendors: Vendors, days: number): Promise<WakesReport> {
  const firstDay = dayOf(Date.now() - (days - 1) * DAY_MS);
  const uncounted: string[] = [];
  const counted = await Promise.all(
    circle.membersIn('executor').map((executor) =>
      circle.ask(executor, 'tallies', firstDay, { deadlineMs: ASK_DEADLINE_MS }).catch(() => {
        uncounted.push(circle.member(executor)?.name ?? executor);
        return [];
      }),
    ),
  );
  const live = new Map(
    vendors.engagements.live('wake').map((each) => [nameOfService(serviceOf(each)), each]),
  );
  const idle = [...live.values()].map((each) => ({ service: serviceOf(each), tally: NO_WAKES }));
  const services = await Promise.all(
    [...totalsOf([...idle, ...counted.flat()])].map(
      async ([name, { service, tally }]): Promise<ServiceReport> => {
        const engagement = live.get(name);
        return {
          ...service,
          ...figuresOf(tally),
          ...(engagement ? await standingOf(vendors, engagement) : { state: 'ended', problem: null }),
          expiresAt: engagement ? isoOf(engagement.expiresAtMs) : null,
        };
      },
    ),
  );
  services.sort((a, b) => a.name.localeCompare(b.name) || a.url.localeCompare(b.url));
  return { since: dateOfDay(firstDay), services, uncounted: uncounted.sort() };
}
