import { globalSingleton } from '@workflow/utils';

type Flights = Map<string, unknown>;

/**
 * The SDK makes whoever comes to a step that is under way in this process wait for it, and then skip it.
 * This gives each scope a table of its own.
 */
export function scopeFlights(currentScope: () => string): void {
  const { inFlight } = globalSingleton('@workflow/core//stepSingleFlight', 1, (): { inFlight: Flights } => ({
    inFlight: new Map(),
  }));
  if (Object.hasOwn(inFlight, 'get')) return;
  const real = Map.prototype as Flights;
  const scoped = (key: string): string => `${currentScope()} ${key}`;
  inFlight.get = (key) => real.get.call(inFlight, scoped(key));
  inFlight.set = (key, flight) => real.set.call(inFlight, scoped(key), flight);
  inFlight.delete = (key) => real.delete.call(inFlight, scoped(key));
}
