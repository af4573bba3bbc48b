import { randomUUID } from 'node:crypto';

const PREFIX = 'rehearsal-';

/** The id of a delivery that only replays. Any executor can tell one, even after its rehearsal is over. */
export const newRehearsalId = (): string => PREFIX + randomUUID();
export const isRehearsal = (delivery: string | undefined): delivery is string =>
  delivery?.startsWith(PREFIX) ?? false;
