import { randomUUID } from 'node:crypto';
import { globalSingleton } from '@workflow/utils';

const PREFIX = 'rehearsal-';

/** The id of a delivery that only replays. Any executor can tell one, even after its rehearsal is over. */
export const newRehearsalId = (): string => PREFIX + randomUUID();
export const isRehearsal = (delivery: string | undefined): delivery is string =>
  delivery?.startsWith(PREFIX) ?? false;

type Flights = Map<string, unknown>;

/**
 * The SDK makes whoever comes to a step that is under way in this process wait for it, and then skip it.
 * A rehearsal must neither wait for a real step nor be taken for one, so it sees that table as empty.
 */
export function keepRehearsalsOutOfFlights(isRehearsing: () => boolean): void {
  const { inFlight } = globalSingleton('@workflow/core//stepSingleFlight', 1, (): { inFlight: Flights } => ({
    inFlight: new Map(),
  }));
  if (Object.hasOwn(inFlight, 'get')) return;
  const real = Map.prototype as Flights;
  inFlight.get = (key) => (isRehearsing() ? undefined : real.get.call(inFlight, key));
  inFlight.set = (key, flight) => (isRehearsing() ? inFlight : real.set.call(inFlight, key, flight));
  inFlight.delete = (key) => !isRehearsing() && real.delete.call(inFlight, key);
}
