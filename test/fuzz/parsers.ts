// The parsers that are not codecs. Their samples are the files of a released circle, where it has one.
import { execFileSync } from 'node:child_process';
import { globSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { formatDocument } from '../../cli/documents.ts';
import { readEnrolled } from '../../cli/enrolment.ts';
import { readReceipt } from '../../cli/receipts.ts';
import { formatRecoveryKeys, readRecoveryKeys } from '../../cli/recovery-keys.ts';
import { readKey } from '../../cli/signing-key.ts';
import { decodeInfo, encodeInfo } from '../../core/blobs/infohash.ts';
import { parseMagnet } from '../../core/blobs/magnet.ts';
import { bencodeExtent } from '../../core/blobs/wire/bencode-extent.ts';
import { invoiceOf, verifyDocument } from '../../core/coordination/custody/documents.ts';
import { packBundle, unpackBundle } from '../../core/engine/bundle.ts';
import { serialiseJson, showAsJson } from '../../core/engine/json-values.ts';
import { sameValue } from '../../core/engine/same-value.ts';
import { unpack } from '../../core/journal/backup/directory.ts';
import { unframed } from '../../core/journal/backup/format.ts';
import { verifyExport } from '../../core/journal/verify.ts';
import { readChain } from '../../core/keys/chain.ts';
import { circleOfDid, didOf, keyOfDid } from '../../core/keys/did.ts';
import { formatGrant, parseGrant } from '../../core/keys/grant.ts';
import { createInvite, readMembership, redeemInvite } from '../../core/keys/membership.ts';
import { signRequest, verifyRequest } from '../../core/keys/request-signature.ts';
import { delegate, verifySignatures } from '../../core/keys/ucan.ts';
import { decodeCbor, encodeCbor } from '../../core/node/cbor.ts';
import { loadConfig } from '../../core/node/config.ts';
import { parseDuration } from '../../core/node/duration.ts';
import { parseHostPort, parseOrigin } from '../../core/node/network.ts';
import { decodeText, parseJson } from '../../core/node/user-text.ts';
import { toHex } from '../../core/protocol/bytes.ts';
import { parseRule } from '../../core/protocol/route-rule.ts';
import { parseLine } from '../../roles/gateway/audit/format.ts';
import { revocationLine, Revocations } from '../../roles/gateway/checks/revocations.ts';
import { parseCustomers } from '../../roles/wake/customer-list.ts';
import { statementOf, usageOf, verifyStatement } from '../../roles/wake/statement.ts';
import { parseSubnet } from '../../roles/wake/webhook-targets.ts';
import { configFile } from '../../sdk/config.ts';
import { CHAIN, CIRCLE, LEADER } from '../core/protocol/circle.ts';
import { contractOf, demandOf, words } from '../core/protocol/custody/contracts.ts';
import { receiptOf } from '../roles/wake/receipts.ts';
import type { Target } from './fuzz.ts';

const ROOT = join(import.meta.dirname, '../..');
const VALUE = { text: 'é😀', list: [1, -2.5, null, true], nested: { big: 2 ** 40 } };

const ofText = (
  name: string,
  samples: string[],
  parse: (text: string) => unknown,
  isSealed = false,
): Target => ({
  name,
  samples: samples.map((sample) => Buffer.from(sample)),
  parse: (input) => parse(input.toString()),
  isSealed,
});

/** It fills `folder`, which must be empty. */
export async function parserTargets(folder: string): Promise<Target[]> {
  execFileSync('tar', ['xzf', join(ROOT, 'test/compatibility/0.1.0.tar.gz'), '-C', folder]);
  const kept = (name: string) => readFileSync(join(folder, name));
  const ofFile = (
    name: string,
    samples: Uint8Array[],
    read: (file: string) => unknown,
    isSealed = false,
  ): Target => {
    const file = join(folder, 'keys/circle');
    return { name, samples, isSealed, parse: (input) => (writeFileSync(file, input), read(file)) };
  };
  mkdirSync(join(folder, 'keys'));

  const enrolled = await readEnrolled(join(folder, 'executor'));
  const { keys, membership } = enrolled;
  const { keyPair } = keys;
  const did = didOf(keyPair.publicKey);
  const scopes = [{ upstream: 'billing', rule: parseRule('POST /v1/*')! }];
  const chain = await delegate(keyPair, { audience: did, scopes, expiresAtMs: Date.now() + 3_600_000 });
  const call = {
    method: 'POST',
    target: '/v1/x?y',
    headers: { accept: '*/*' },
    contentDigest: 'sha-256=::',
    key: 'k',
  };
  const headers = signRequest({ ...call, runId: 'wrun_1', epoch: 1, grant: 'g', nonce: 'n' }, keyPair);
  const info = encodeInfo({ size: 70_000, root: new Uint8Array(32) });
  const code = Buffer.from('export {};');
  const serialised = await serialiseJson(VALUE);
  const json = JSON.stringify(VALUE);

  const file = contractOf();
  const invoice = invoiceOf({ rosters: CHAIN, file, demand: demandOf(file, [words(file, 0)]) });
  const usage = usageOf(toHex(CIRCLE), 'Shop', { rosters: CHAIN, receipts: [receiptOf(LEADER, 3)] });
  const statement = statementOf('2026-03-01', '2026-03-31', [usage]);

  function readRevocations(list: string) {
    const watching = new AbortController();
    return Revocations.open(list, { log: console, closing: watching.signal }).finally(() => watching.abort());
  }

  async function restore(input: Buffer) {
    const into = join(folder, 'restored');
    mkdirSync(into);
    await unpack(unframed(Readable.from([input])), into).finally(() => rmSync(into, { recursive: true }));
    return true;
  }

  return [
    ofFile('export', [kept('run.freehold')], verifyExport, true),
    ofFile('receipt', [kept('run.receipt.json')], readReceipt, true),
    ofFile('recovery keys', [Buffer.from(formatRecoveryKeys(enrolled))], readRecoveryKeys),
    ofFile('membership', [kept('executor/keys/circle'), kept('witness/keys/circle')], () =>
      readMembership(folder),
    ),
    ofFile(
      'config',
      globSync(join(ROOT, 'deploy/config/*.toml')).map((file) =>
        Buffer.from(readFileSync(file, 'utf8').replace(/^#.*\n/gm, '')),
      ),
      (file) => loadConfig(configFile, { file, env: {} }),
    ),
    ofFile('signing key', [Buffer.from(formatDocument('freehold key', { secret: 'a'.repeat(64) }))], readKey),
    ofFile('revocations', [Buffer.from(`${revocationLine(chain.last)}\n`)], readRevocations),
    ofText('invoice', [JSON.stringify(invoice)], (text) => verifyDocument(parseJson(text, 'input')), true),
    ofText(
      'wake statement',
      [JSON.stringify(statement)],
      // Its label and its period are the vendor's own words.
      (text) => verifyStatement(parseJson(text, 'input')).customers.map(({ lines }) => lines),
      true,
    ),
    { name: 'backup', samples: [kept('executor.backup')], parse: restore },
    {
      name: 'bundle',
      samples: [
        packBundle({
          sdkVersion: '5',
          workflows: ['a'],
          escapes: [],
          engine: code,
          orchestrator: code,
          steps: code,
        }),
      ],
      parse: unpackBundle,
    },
    { name: 'CBOR', samples: [encodeCbor({ ...VALUE, at: new Date(0), bytes: info })], parse: decodeCbor },
    { name: 'bencode', samples: [info], parse: bencodeExtent },
    { name: 'torrent info', samples: [info], parse: decodeInfo },
    {
      name: 'serialised value',
      samples: [serialised],
      parse: (input) => [sameValue(input, serialised), showAsJson(input)],
    },
    {
      name: 'JSON',
      samples: [Buffer.from(json), Buffer.from(`\ufeff${json}`, 'utf16le')],
      parse: (input) => parseJson(decodeText(input, 'input'), 'input'),
    },
    ofText(
      'invite',
      [createInvite(keys, membership, { role: 'witness', expiresAtMs: 1 })],
      (text) => redeemInvite(text, keys, 'name', 0),
      true,
    ),
    ofText('grant', [formatGrant({ chain, urls: ['https://gateway.example'], ca: null })], parseGrant),
    ofText(
      'UCAN',
      [chain.last.token],
      async (text) => {
        const read = readChain(text);
        await verifySignatures(read);
        return read;
      },
      true,
    ),
    ofText(
      'signed request',
      [
        Object.entries(headers)
          .map((field) => field.join('\t'))
          .join('\n'),
      ],
      (text) =>
        verifyRequest(
          call.method,
          call.target,
          Object.fromEntries(text.split('\n').map((line) => line.split('\t'))),
        ),
      true,
    ),
    ofText(
      'audit line',
      kept('gateway/audit/0000000000000000.jsonl').toString().trim().split('\n'),
      parseLine,
      true,
    ),
    ofText('customers', [`${'a'.repeat(64)} 5 # Acme\n`], (text) => parseCustomers(text, 'input', 1)),
    ofText('magnet link', [`magnet:?xt=urn:btmh:1220${'a'.repeat(64)}&x.pe=127.0.0.1:1`], parseMagnet),
    ofText('DID', [did], (text) => circleOfDid(text) ?? keyOfDid(text)),
    ofText('route rule', ['POST /v1/*/a%20b/**'], parseRule),
    ofText('address', ['host.example:80', '127.0.0.1:1'], parseHostPort),
    ofText('origin', ['https://host.example:8443'], parseOrigin),
    ofText('subnet', ['10.0.0.0/8', 'fd00::/8'], parseSubnet),
    ofText('duration', ['30d', '90s'], parseDuration),
  ];
}
