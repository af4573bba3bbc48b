import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { ENDPOINT_FILE } from '../../core/node/data-directory.ts';
import { MAX_CHECKPOINT_SKEW_MS } from '../../core/protocol/checkpoint/certificate.ts';
import { type Finding, findingsOn, type Patient } from './finding.ts';

const { ok, warning, failed, skipped } = findingsOn('clock');
const NOTICEABLE_MS = 2000;
const SET_CLOCKS = 'Keep both machines on NTP: `timedatectl set-ntp true`.';

/** `ahead` has the clocks that could be read, by name. */
export async function checkClocks(
  { data }: Patient,
  ahead: [name: string, aheadMs: number][],
): Promise<Finding[]> {
  const found = ahead.flatMap(([name, aheadMs]) => {
    const detail = `The clock of ${name} is ${Math.round(Math.abs(aheadMs) / 1000)} s ${aheadMs > 0 ? 'ahead of' : 'behind'} this one`;
    if (Math.abs(aheadMs) >= MAX_CHECKPOINT_SKEW_MS)
      return failed(`${detail}, so checkpoints, approvals and contracts are refused.`, SET_CLOCKS);
    return Math.abs(aheadMs) >= NOTICEABLE_MS
      ? warning(`${detail}, so timers and deadlines are off by as much.`, SET_CLOCKS)
      : [];
  });
  const written = await stat(join(data, ENDPOINT_FILE)).catch(() => undefined);
  if (written && written.mtimeMs - Date.now() >= NOTICEABLE_MS)
    found.push(
      warning(
        `This clock is behind the node's last start, at ${written.mtime.toISOString()}.`,
        'Set it right, and keep it on NTP.',
      ),
    );
  if (found.length > 0) return found;
  if (ahead.length === 0)
    return [skipped('There is no other clock to compare with. Start the member, or give --peer URL.')];
  return [ok(`It is within ${NOTICEABLE_MS / 1000} s of ${ahead.map(([name]) => name).join(', ')}.`)];
}
