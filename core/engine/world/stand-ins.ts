// The ids of deliveries whose World is a stand-in. Any executor can tell one, even after it is over.
import { randomUUID } from 'node:crypto';

const [REHEARSAL, ERRAND] = ['rehearsal-', 'errand-'];

/** For one that only replays. */
export const newRehearsalId = (): string => REHEARSAL + randomUUID();
export const isRehearsal = (delivery: string | undefined): delivery is string =>
  delivery?.startsWith(REHEARSAL) ?? false;

/** For one that only runs a step, of a run that is led elsewhere. */
export const newErrandId = (): string => ERRAND + randomUUID();
export const isErrand = (delivery: string | undefined): delivery is string =>
  delivery?.startsWith(ERRAND) ?? false;
