// What can befall a host. Each fault returns what undoes it.
import { setTimeout as delay } from 'node:timers/promises';
import type { Chance } from '../sim/chance.ts';
import { type Estate, MIN_FREE_MB } from './estate.ts';
import type { Host } from './host.ts';

/** `others` is a random part of the rest, and `flip` a tossed coin. */
type Fault = (host: Host, given: { estate: Estate; others: Host[]; flip: boolean }) => Promise<() => unknown>;

const MAX_AT_ONCE = 3;
const TRAP_MS = 1500;
/** A wipe takes longer to mend than several of the others together. */
const OTHERS_PER_WIPE = 3;

export const FAULTS = {
  async kill(host) {
    await host.kill();
    return () => host.start();
  },
  async freeze(host) {
    host.signal('SIGSTOP');
    return () => host.signal('SIGCONT');
  },
  /** From all of them or from some. Clients still reach it. */
  async partition(host, { estate, others, flip }) {
    const rest = flip || others.length === 0 ? estate.hosts.filter((each) => each !== host) : others;
    host.machine.cutFrom(...rest.map(({ machine }) => machine));
    return () => host.machine.nft();
  },
  async 'power-cut'(host) {
    // Stopped first, as it would not live to see its disk fail.
    host.signal('SIGSTOP');
    await host.volume.cutPower();
    await host.kill();
    await host.volume.unmount();
    return () => host.volume.mount().then(() => host.start());
  },
  /** Down to its reserve, from which it must recover by itself, or to the last byte, after which it is restarted. */
  async 'full-disk'(host, { flip: isTotal }) {
    host.mayEnd = isTotal;
    const makeRoom = await host.volume.fill(isTotal ? 0 : (MIN_FREE_MB / 2) * 1e6);
    return async () => {
      await makeRoom();
      if (!isTotal) return;
      await host.kill();
      host.mayEnd = false;
      await host.start();
    };
  },
  async wipe(host, { estate }) {
    const formerName = host.name;
    await host.wipe();
    return () => estate.reinstall(host, formerName);
  },
} satisfies Record<string, Fault>;
export type Kind = keyof typeof FAULTS;

export interface Blow {
  kind: Kind;
  host: Host;
  afterMs: number;
  others: Host[];
  flip: boolean;
}

/** Up to three faults on as many hosts. Only one is a wipe: nothing survives the loss of every copy. */
export function planRound({ hosts }: Estate, chance: Chance, kinds: Kind[], atMost: number) {
  // Executors and witnesses decide what happens, so they are struck three times as often.
  const targets = hosts.flatMap((host) => Array<Host>(/executor|witness/.test(host.role) ? 3 : 1).fill(host));
  const blows: Blow[] = [];
  for (let left = Math.min(chance.between(1, MAX_AT_ONCE), atMost); left > 0; left--) {
    const host = chance.pick(targets.filter((each) => !blows.some((blow) => blow.host === each)));
    const mayWipe = !blows.some((blow) => blow.kind === 'wipe');
    const kind = chance.pick(
      kinds.flatMap((each) => Array<Kind>(each === 'wipe' ? Number(mayWipe) : OTHERS_PER_WIPE).fill(each)),
    );
    const others = chance.some(hosts.filter((each) => each !== host));
    if (kind) blows.push({ kind, host, others, afterMs: chance.between(0, 1500), flip: chance.happens(0.5) });
  }
  return { blows, lastsMs: chance.between(200, 6000) };
}

export async function playRound(estate: Estate, { blows, lastsMs }: ReturnType<typeof planRound>) {
  const strike = async ({ kind, host, afterMs, ...given }: Blow) => {
    await delay(afterMs);
    // An executor goes down with a payment on the wire, which arrives only after its successor's.
    if (host.role === 'executor') await Promise.race([estate.tap.trap(host.machine.address), delay(TRAP_MS)]);
    return { isWipe: kind === 'wipe', heal: await FAULTS[kind](host, { estate, ...given }) };
  };
  const struck = await Promise.all(blows.map(strike));
  await delay(lastsMs);
  // A member is replaced through the others, so they come back first.
  await Promise.all(struck.map(({ isWipe, heal }) => isWipe || heal()));
  estate.tap.releaseAll();
  await struck.find(({ isWipe }) => isWipe)?.heal();
}
