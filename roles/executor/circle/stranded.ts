import type { Circle } from '../../../core/coordination/circle.ts';
import { codeOf } from '../../../core/node/errors.ts';
import type { Agenda } from '../queue/agenda.ts';
import type { Hosts } from '../queue/hosts.ts';
import type { Handoffs } from './handoffs.ts';
import type { Links } from './links.ts';

const RUNS_PER_LOOK = 64;

export interface StrandedParts {
  circle: Circle;
  links: Links;
  agenda: Agenda;
  hosts: Hosts;
  handoffs: Handoffs;
  graceMs: number;
}

/** A healthy executor is never challenged, so it must itself give away the runs whose app has left it. */
export function passOnStrandedRuns({ circle, links, agenda, hosts, handoffs, graceMs }: StrandedParts): void {
  circle.repeat('Passing on runs that have no host here', graceMs, async () => {
    if (links.reachable.length === 0 || !circle.hasQuorum) return;
    for await (const lane of agenda.lanes()) {
      while (!hosts.serves(lane)) {
        const waiting = await agenda.earliest(lane, RUNS_PER_LOOK);
        const [first, ...rest] = waiting.filter(({ dueAtMs }) => dueAtMs + graceMs <= Date.now());
        const passOn = async (appointment: (typeof waiting)[number]): Promise<boolean> => {
          try {
            await handoffs.handOff(appointment.runId, { stepsUntilMs: 0 });
          } catch (error) {
            circle.note('Passing on a run', error);
            if (!/^(NOT_LEADER|RUN_ENDED|RUN_NOT_FOUND)$/.test(codeOf(error) ?? '')) return false;
          }
          agenda.cancel(appointment);
          return true;
        };
        // If no standby has the app for one run, none has it for the others.
        if (!first || !(await passOn(first))) break;
        await Promise.all(rest.map(passOn));
      }
    }
  });
}
