import type { Clock } from '../node/clock.ts';
import { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { finalityQuorum } from '../protocol/roster.ts';

export interface Counting<A> {
  /** By default a finality quorum. */
  needed?: number;
  /** Whether an answer counts towards `needed`. Those that do not are returned all the same. */
  counts?: (answer: A, witness: PeerId) => boolean;
  /** How long to wait for the others once there are enough. */
  lingerMs?: number;
}

export const noQuorum = (reached: number, needed: number): FreeholdError =>
  new FreeholdError(
    'NO_QUORUM',
    `This needs ${needed} of the circle's witnesses, and has ${reached}. Work resumes when enough are back.`,
  );

/** Asks every voter, and resolves once enough have answered, all under one witness set of `view`. */
export function poll<A>(
  view: { readonly witnessSet: Uint8Array; readonly clock: Clock },
  voters: PeerId[],
  ask: (voter: PeerId) => Promise<A>,
  { needed = finalityQuorum(voters.length), counts = () => true, lingerMs = 0 }: Counting<A>,
): Promise<Map<PeerId, A>> {
  const { witnessSet } = view;
  const answers = new Map<PeerId, A>();
  let [counted, pending] = [0, voters.length];
  let stopLingering: (() => void) | undefined;
  return new Promise((resolve, reject) => {
    const conclude = (): void => {
      stopLingering?.();
      if (answers.size < needed) reject(noQuorum(answers.size, needed));
      else if (sameBytes(witnessSet, view.witnessSet)) resolve(new Map(answers));
      else reject(new FreeholdError('NO_QUORUM', 'The witnesses changed while they were being asked.'));
    };
    const settle = (): void => {
      if (--pending === 0 || (counted >= needed && lingerMs === 0)) conclude();
      else if (counted >= needed) stopLingering ??= view.clock.after(lingerMs, conclude);
    };
    if (pending === 0) conclude();
    for (const voter of voters) {
      const note = (answer: A): void => {
        counted += Number(counts(answer, voter));
        answers.set(voter, answer);
      };
      ask(voter).then(note).then(settle, settle);
    }
  });
}
