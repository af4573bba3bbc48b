// One circle's life: formed, struck round after round under load, healed, and read out.
import { Chance } from '../sim/chance.ts';
import { Clients } from './clients.ts';
import { Estate } from './estate.ts';
import { type Kind, planRound, playRound } from './faults.ts';
import type { History, Round } from './history.ts';

const RECOVERY_MS = 120_000;

export interface Campaign {
  seed: number;
  faults: number;
  kinds: Kind[];
  bundle: Uint8Array;
  /** The folder for each machine's log and disk. */
  logs: string;
  onRound(round: Round): void;
}

/** The seed fixes which faults strike, in which order and for how long. What they interrupt is up to the machine. */
export async function wage({ seed, faults, kinds, bundle, logs, onRound }: Campaign): Promise<History> {
  const [estate, chance] = [new Estate(logs), new Chance(seed)];
  const [rounds, crashes]: [Round[], string[]] = [[], []];
  let clients: Clients | undefined;
  try {
    await estate.form(bundle);
    clients = new Clients(estate, new Chance(-1 - seed));
    for (let left = faults; left > 0;) {
      const plan = planRound(estate, chance, kinds, left);
      const round: Round = { faults: plan.blows.map(({ kind, host }) => `${kind} ${host.name}`) };
      rounds.push(round);
      try {
        await playRound(estate, plan);
        const healedAtMs = performance.now();
        if (await clients.probe(RECOVERY_MS)) round.recoveryMs = Math.round(performance.now() - healedAtMs);
        await estate.untilWhole();
      } catch (error) {
        crashes.push((error as Error).message);
      }
      onRound(round);
      left = round.recoveryMs === undefined || crashes.length > 0 ? 0 : left - plan.blows.length;
    }
    await clients.finish(RECOVERY_MS);
    crashes.push(...estate.hosts.flatMap((host) => host.crashes));
    return {
      payments: clients.payments,
      effects: estate.bank.effects,
      knocks: estate.tap.knocks,
      rounds,
      crashes,
    };
  } finally {
    clients?.abandon();
    await estate.close();
  }
}
