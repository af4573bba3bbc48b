// The data directory: its keys, and the disk under it.
import { existsSync } from 'node:fs';
import { open, readdir, rm, stat, statfs } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { NODE_SECRET, nodeKeysOf } from '../../core/keys/identity.ts';
import { API_TOKEN, readSecret } from '../../core/node/data-directory.ts';
import { TEMPORARY_SUFFIX } from '../../core/node/durable-file.ts';
import { messageOf } from '../../core/node/errors.ts';
import { NO_BYTES, toHex } from '../../core/protocol/bytes.ts';
import { type Finding, findingsOn, type Patient } from './finding.ts';

const MEGABYTE = 1024 * 1024;
/** Of `min_free_mb`. */
const COMFORTABLE_MULTIPLE = 10;
const SYNCS = 9;
const SLOW_SYNC_MS = 20;
/** By the magic numbers of Linux. */
const UNFIT_FILE_SYSTEMS = new Map([
  [0x01021994, 'in memory (tmpfs), so a reboot loses it'],
  [0x794c7630, "on a container's own layer, which goes with the container"],
  [0x6969, 'on NFS, whose locks and syncs may not hold'],
]);

export async function checkKeys({ data, membership }: Patient): Promise<Finding[]> {
  const { ok, warning, failed, skipped } = findingsOn('keys');
  const folder = join(data, 'keys');
  if (!existsSync(folder) && !existsSync(join(data, 'store')))
    return [skipped('There are none yet. The node makes them when it starts.')];
  const found: Finding[] = [];
  const restore = membership
    ? 'Replace this member with `freehold member replace`, run at another.'
    : 'Restore the directory from its backup.';
  const hasSecret = membership || existsSync(join(data, 'store')) || existsSync(join(folder, NODE_SECRET));
  try {
    const key = hasSecret && toHex(nodeKeysOf(await readSecret(data, NODE_SECRET)).keyPair.publicKey);
    const expected = membership && toHex(membership.enrolment?.applicant.key ?? NO_BYTES);
    if (key && expected && key !== expected)
      found.push(failed('keys/node is not the key that joined the circle.', restore));
    else if (key) found.push(ok(`The node's key is ${key}.`));
  } catch {
    found.push(failed(`${join(folder, NODE_SECRET)} is missing, damaged or unreadable.`, restore));
  }
  if (existsSync(join(folder, API_TOKEN)))
    await readSecret(data, API_TOKEN).catch(() =>
      found.push(failed('keys/api-token is damaged.', 'Delete it, and restart the node.')),
    );
  for (const name of await readdir(folder).catch(() => [])) {
    const file = join(folder, name);
    if (process.platform !== 'win32' && (await stat(file)).mode & 0o077)
      found.push(warning(`Other users may read keys/${name}.`, `Run \`chmod 600\` on ${file}.`));
  }
  return found;
}

export async function checkDisk({ data, config }: Patient): Promise<Finding[]> {
  const { ok, warning, failed } = findingsOn('disk');
  let folder = data;
  while (!existsSync(folder)) folder = dirname(folder);
  const { bavail, bsize, type } = await statfs(folder);
  const freeMb = Math.floor((bavail * bsize) / MEGABYTE);
  const [room, makeRoom] = [
    `${freeMb} MB are free`,
    'Enlarge the disk, or set a retention and run `freehold prune`.',
  ];
  const found = [
    freeMb < config.min_free_mb
      ? failed(`${room}, and under ${config.min_free_mb} the node takes no work.`, makeRoom)
      : freeMb < COMFORTABLE_MULTIPLE * config.min_free_mb
        ? warning(`${room}, and at ${config.min_free_mb} the node takes no more work.`, makeRoom)
        : ok(`${room}.`),
  ];
  const unfit = UNFIT_FILE_SYSTEMS.get(type);
  if (unfit)
    found.push(warning(`${data} is ${unfit}.`, 'Put it on a local disk or a block volume, with --data.'));
  try {
    const syncMs = await timeSyncs(folder);
    const detail = `A sync takes ${syncMs.toFixed(1)} ms.`;
    found.push(
      syncMs > SLOW_SYNC_MS ? warning(detail, 'Every step waits for one, so use a faster disk.') : ok(detail),
    );
  } catch (error) {
    found.push(
      failed(
        `${folder} cannot be written: ${messageOf(error)}.`,
        "Run this as the node's user, and let that user own the directory.",
      ),
    );
  }
  return found;
}

/** The median. */
async function timeSyncs(folder: string): Promise<number> {
  const path = join(folder, `doctor-${process.pid}${TEMPORARY_SUFFIX}`);
  const file = await open(path, 'wx', 0o600);
  try {
    const times: number[] = [];
    while (times.length < SYNCS) {
      await file.write(new Uint8Array(4096));
      const startMs = performance.now();
      await file.datasync();
      times.push(performance.now() - startMs);
    }
    return times.sort((a, b) => a - b)[SYNCS >> 1] ?? 0;
  } finally {
    await file.close();
    await rm(path);
  }
}
