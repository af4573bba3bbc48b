import { appendFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { toHex } from '../../../core/protocol/bytes.ts';
import { AuditLog } from '../../../roles/gateway/audit/audit-log.ts';
import { type AuditQuery, readAuditLog } from '../../../roles/gateway/audit/reader.ts';
import { testNode } from '../../core/node/test-node.ts';
import { LEADER, STRANGER } from '../../core/protocol/circle.ts';
import { coded } from '../../core/protocol/coded.ts';
import { scratch } from '../../support/scratch.ts';

const record = (reason: string) => ({ at: 'now', decision: 'refused', reason }) as const;

async function written(reasons: string[], { folder = scratch(), keyPair = LEADER, fileBytes = 1e6 } = {}) {
  const log = await AuditLog.open({ folder, keyPair, fileBytes, health: (await testNode()).health });
  for (const reason of reasons) await log.append(record(reason));
  await log.close();
  const files = readdirSync(folder).map((name) => join(folder, name));
  const read = (query: Partial<AuditQuery> = {}) =>
    readAuditLog(folder, { isWanted: () => true, limit: 100, signer: toHex(LEADER.publicKey), ...query });
  return { folder, files, read, reasons: async () => (await read()).records.map(({ reason }) => reason) };
}

it('goes on across files and restarts, without the line that a crash cut short', async () => {
  const { folder, files, reasons, read } = await written(['a', 'b', 'line\nbreak'], { fileBytes: 500 });
  appendFileSync(files.at(-1)!, '{"format":1,"sig');
  expect(await reasons()).toHaveLength(3);
  expect((await written(['d', 'e'], { folder, fileBytes: 500 })).files).toHaveLength(3);
  expect(await reasons()).toEqual(['a', 'b', 'line\nbreak', 'd', 'e']);
  rmSync(files[0]!);
  expect(await read({ limit: 1 })).toMatchObject({ first: 2, end: 5, records: [{ number: 4, reason: 'e' }] });
});

it.each<[string, (lines: string[]) => unknown, string]>([
  ['changed', (lines) => (lines[1] = lines[1]!.replace('"b"', '"x"')), ':2: the line has been changed'],
  [
    'given a field after its signature',
    (lines) => (lines[1] = lines[1]!.replace(/}$/, ',"first":1}')),
    ':2: the line has been changed',
  ],
  ['removed', (lines) => lines.splice(1, 1), ':2: the line does not follow'],
  ['repeated', (lines) => lines.splice(1, 0, lines[1]!), ':3: the line does not follow'],
  ['removed from the start of a file', (lines) => lines.shift(), ':1: the line does not follow'],
])('names a line that was %s', async (_, edit, complaint) => {
  const { files, read } = await written(['a', 'b', 'c']);
  const lines = readFileSync(files[0]!, 'utf8').split('\n');
  edit(lines);
  writeFileSync(files[0]!, lines.join('\n'));
  await expect(read()).rejects.toEqual(coded('AUDIT_LOG_INVALID', complaint));
});

it('shows an end that was cut off to whoever kept the head', async () => {
  const { files, read } = await written(['a', 'b']);
  const { head } = await read();
  await read({ head });
  writeFileSync(files[0]!, `${readFileSync(files[0]!, 'utf8').split('\n')[0]}\n`);
  await expect(read({ head })).rejects.toEqual(coded('AUDIT_LOG_INVALID', 'cut short'));
});

it("neither reads nor extends another key's log as its own", async () => {
  const { folder, read } = await written(['a'], { keyPair: STRANGER });
  await expect(read()).rejects.toEqual(coded('AUDIT_LOG_INVALID', 'another key'));
  await expect(written(['b'], { folder })).rejects.toEqual(coded('AUDIT_LOG_INVALID'));
});

it('acknowledges no record after a write has failed', async () => {
  const [folder, { health }] = [join(scratch(), 'audit'), await testNode()];
  const log = await AuditLog.open({ folder, keyPair: LEADER, health });
  rmSync(folder, { recursive: true });
  await expect(log.append(record('a'))).rejects.toEqual(coded('STORAGE_FAILED'));
  expect(health.problem).toBeDefined();
});
