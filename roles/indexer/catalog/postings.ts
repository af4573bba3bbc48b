// The indexes. Each is the keys under one prefix, and a key ends with its run's place: a time, a dot and the id.
import { workflowDisplayName } from '@workflow/utils/parse-name';
import { asksForTimers, type RunFilter } from '../../../core/engine/inquiry/run-filter.ts';
import { padded } from '../../../core/journal/disk.ts';
import type { RunRow } from '../fold/row.ts';

/** As JSON, so that no user's text can make one prefix begin with another. */
const by = (...terms: string[]): string => JSON.stringify(terms);

export const placeAt = (ms: number, runId = ''): string => `${padded(ms)}.${runId}`;

export function postingsOf(row: RunRow): string[] {
  const errors = new Set([row.errorCode, row.errorName].filter((error) => error !== null));
  const prefixes = [
    by('time'),
    by('status', row.status),
    by('workflow', row.workflow),
    // The commonest pair of filters has an index of its own.
    by('workflow', row.workflow, row.status),
    by('executor', row.executor),
    ...[...errors].map((error) => by('error', error)),
    // A run's parent is one of its attributes.
    ...Object.entries(row.attributes).map(([key, value]) => by('attribute', key, value)),
    ...(row.damage ? [by('damaged')] : []),
  ];
  const place = placeAt(Date.parse(row.createdAt), row.runId);
  const timers = row.wakeAt === null ? [] : [by('wake') + placeAt(Date.parse(row.wakeAt), row.runId)];
  return [...prefixes.map((prefix) => prefix + place), ...timers];
}

/** The indexes in each of which all of the filter's runs stand. There is at least one, and all have one order. */
export function indexesFor(filter: RunFilter): string[] {
  const { status, workflow, executor, error, attributes, damaged } = filter;
  if (asksForTimers(filter)) return [by('wake')];
  const prefixes = attributes.map(([key, value]) => by('attribute', key, value));
  if (damaged) prefixes.push(by('damaged'));
  if (error !== undefined) prefixes.push(by('error', error));
  if (workflow !== undefined)
    prefixes.push(by('workflow', workflowDisplayName(workflow), ...(status ? [status] : [])));
  else if (status) prefixes.push(by('status', status));
  if (executor !== undefined) prefixes.push(by('executor', executor));
  return prefixes.length > 0 ? prefixes : [by('time')];
}
