import { open, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { mapReferences, REDACTED } from '../../core/engine/personal-reference.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { describeSigned } from '../../core/protocol/acts/signers.ts';
import { fromHex } from '../../core/protocol/bytes.ts';
import { Client, type ClientOptions, runPath } from '../client.ts';
import { type CommonOptions, print, table } from '../output.ts';
import { assertReplaceable, saveAs } from '../save.ts';

const MAX_CHILDREN_SHOWN = 20;

export async function exportRun(
  runId: string,
  file: string,
  options: ClientOptions & { withPayloads?: boolean },
): Promise<void> {
  await assertReplaceable(file);
  const response = await new Client(options).open(runPath(runId, '/export'), {
    query: { payloads: options.withPayloads },
  });
  await saveAs(file, response).finally(() => response.destroy());
  const { size } = await stat(file);
  const access = options.withPayloads
    ? 'Whoever has the file can read its payloads.'
    : 'Its payloads stay sealed.';
  print(options, { runId, file: resolve(file), bytes: size }, () => [
    `Wrote ${size} bytes to ${file}. ${access}`,
  ]);
}

export async function verify(file: string, options: CommonOptions & { signer?: string }): Promise<void> {
  if (options.signer !== undefined && !/^[0-9a-f]{64}$/i.test(options.signer)) {
    throw new FreeholdError('USAGE', '--signer takes a public key: 64 hexadecimal digits.');
  }
  if (await isDocument(file)) return verifyReceiptFile(file, options);
  const { verifyExport } = await import('../../core/journal/verify.ts');
  const { output, ...verified } = await verifyExport(
    file,
    options.signer === undefined ? undefined : fromHex(options.signer),
  );
  const shown = output && (await import('../../core/engine/json-values.ts')).showAsJson(output);
  // No export has the key of a data subject.
  const result = mapReferences(shown, () => REDACTED);
  print(options, { valid: true, ...verified, result }, () => [
    `${file} is intact${verified.authorityBroken ? ', but has a break in authority' : ''}.`,
    ...table([
      ['Run', verified.runId],
      ['Workflow', verified.workflow],
      ['Status', verified.status],
      ['Signed by', verified.signer],
      ...verified.successions.map(({ epoch, executor, basis, circle }) => [
        `Epoch ${epoch}`,
        basis === 'adoption'
          ? `${executor}, by adoption into circle ${circle.slice(0, 16)}. No witness vouches that the epoch before ended there`
          : `${executor}, by ${basis}`,
      ]),
      ...(verified.participants.join() === verified.party
        ? []
        : [['Parties', `${verified.participants.join(', ')}; started by ${verified.party}`]]),
      ...verified.assents.map((each) => [`Entry ${each.entry}`, describeSigned(each)]),
      ...(verified.wasMirrored
        ? [['Mirrored', 'another World advanced it, and its events were copied']]
        : []),
      ['Transcript', verified.transcriptHash],
      ...(verified.checkpoint
        ? [
            [
              'Pruned',
              `the first ${verified.checkpoint.position} entries rest on a checkpoint that ${verified.checkpoint.cosigners.join(', ')} cosigned`,
            ],
          ]
        : []),
      ...verified.children
        .slice(0, MAX_CHILDREN_SHOWN)
        .map(({ runId, checkpoint }) => [
          'Child',
          `${runId}, ${checkpoint ? `at checkpoint ${checkpoint}` : 'not joined'}`,
        ]),
      ...(verified.children.length > MAX_CHILDREN_SHOWN
        ? [['', `and ${verified.children.length - MAX_CHILDREN_SHOWN} more`]]
        : []),
      [
        'Checked',
        `entries: ${verified.entries}, commitments: ${verified.commitments}, blobs: ${verified.blobs}`,
      ],
      ...verified.streams.map(({ name, chunks, closed }) => [
        'Stream',
        `${name}, ${closed ? 'closed' : 'open'}, chunks: ${chunks}`,
      ]),
      ['Payloads', verified.payloadsOpened ? 'opened and authentic' : 'sealed'],
      ...(output ? [['Result', JSON.stringify(result)]] : []),
    ]),
  ]);
}

/** An export begins with its magic, and JSON with a brace, in whichever encoding an editor has saved it. */
async function isDocument(file: string): Promise<boolean> {
  const handle = await open(file).catch(() => undefined);
  const first = await handle?.read(Buffer.alloc(8), 0, 8, 0).catch(() => undefined);
  await handle?.close();
  return /^[\0\s\x80-\xff]*\{/.test(first?.buffer.toString('latin1') ?? '');
}

async function verifyReceiptFile(file: string, options: CommonOptions & { signer?: string }): Promise<void> {
  const { readReceipt, receiptLines } = await import('../receipts.ts');
  const sheet = await readReceipt(file);
  if (options.signer !== undefined && options.signer.toLowerCase() !== sheet.signer)
    throw new FreeholdError(
      'EVIDENCE_INVALID',
      `The run is signed by ${sheet.signer}, not by the expected key.`,
    );
  print(options, { valid: true, ...sheet, evidence: undefined }, () => [
    `${file} is intact.`,
    ...receiptLines(sheet),
  ]);
}
