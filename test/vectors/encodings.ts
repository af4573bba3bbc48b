import { toHex } from '../../core/protocol/bytes.ts';
import * as c from '../../core/protocol/codec.ts';
import { commit, entry, MAX_COMMIT_ENTRIES } from '../../core/protocol/entry.ts';
import { MAX_INLINE_PAYLOAD_BYTES, payload, streamChunk, TAG_BYTES } from '../../core/protocol/envelope.ts';
import { exportRecord } from '../../core/protocol/export-file.ts';
import { hlc } from '../../core/protocol/hlc.ts';
import { manifest } from '../../core/protocol/manifest.ts';
import type { ProtocolCode } from '../../core/protocol/protocol-error.ts';
import { publicKeys } from '../../core/protocol/signature.ts';
import { Transcript, transcriptState } from '../../core/protocol/transcript.ts';
import {
  BLOB,
  composed,
  entryAt,
  filled,
  GENESIS_KEY,
  INLINE,
  manifestOf,
  op,
  plain,
  stamped,
} from '../core/protocol/samples.ts';

/** By the names that the vectors use. */
export const CODECS: Record<string, c.Codec<any>> = {
  uint: c.uint,
  bool: c.bool,
  'text(8)': c.text(8),
  'optional(uint)': c.optional(c.uint),
  hlc,
  keys: publicKeys,
  envelope: payload,
  chunk: streamChunk,
  manifest,
  entry,
  commit,
  state: transcriptState,
  record: exportRecord,
};

const keys = (count: number) => Array.from({ length: count }, (_, i) => filled(i));
const hexOf = (codec: string, value: unknown) => toHex(c.encode(CODECS[codec]!, value));
const head = { signer: filled(1), fork: 0, length: 3, treeHash: filled(2), signature: filled(3, 64) };
const { header, signature } = manifestOf();
const LARGEST_CIPHERTEXT = MAX_INLINE_PAYLOAD_BYTES + TAG_BYTES;

const OPERATIONS = [
  op.start(manifestOf(), INLINE),
  op.begin(),
  op.complete(INLINE),
  op.fail(),
  op.cancel(),
  op.call('a', BLOB),
  op.attempt('a'),
  op.end('a', INLINE),
  op.error('a', true),
  op.sleep('a'),
  op.wake('a'),
  op.hook('a'),
  op.conflict('a'),
  op.receive('a'),
  op.dispose('a'),
  op.attributes('a'),
  op.openStream('a'),
  op.closeStream('a'),
  op.spawn('a'),
  op.join('a'),
  op.amend(filled(1)),
  op.epoch(1, GENESIS_KEY, ['a']),
  op.commitment(),
];

const VALID: Record<string, unknown[]> = {
  uint: [0, 0xfc, 0xfd, 0xffff, 0x1_0000, 2 ** 32 - 1, 2 ** 32, Number.MAX_SAFE_INTEGER],
  bool: [false, true],
  'text(8)': ['', 'abcdefgh', '\u00e9', 'e\u0301', '\ufeffa', '\u{1f600}', '\0'],
  'optional(uint)': [null, 0],
  hlc: [
    { physicalMs: 0, logical: 0 },
    { physicalMs: Number.MAX_SAFE_INTEGER, logical: 2 ** 32 - 1 },
  ],
  keys: [[], keys(2), keys(256)],
  envelope: [
    INLINE,
    BLOB,
    { ...BLOB, keyId: { type: 'subject', subject: filled(1) } },
    { ...INLINE, ciphertext: filled(4, LARGEST_CIPHERTEXT) },
  ],
  chunk: [INLINE],
  manifest: [
    manifestOf(),
    manifestOf(
      { participants: ['main', 'supplier'], failover: keys(2) },
      {
        code: {
          type: 'bundle',
          infohash: filled(1),
          key: filled(2),
          publication: { by: { signer: filled(3), signature: filled(4, 64) }, mark: filled(5) },
        },
        vm: 'quickjs',
        stepOwners: [{ step: 'charge', party: 'supplier' }],
      },
    ),
  ],
  entry: stamped(...OPERATIONS),
  commit: composed([op.begin(), op.call('b'), op.sleep('a')]),
  state: [Transcript.start(entryAt(1, 0, op.start())).snapshot()],
  record: [
    { type: 'run', signed: { header, signature }, successions: 0, base: null },
    { type: 'epoch', head, structureKey: filled(4), payloadKey: null },
    { type: 'stream', head },
    { type: 'block', raw: filled(5, 9) },
    { type: 'blob', content: filled(6, 9) },
  ],
};

const keyList = (items: Uint8Array[]) => toHex(c.encode(c.list(c.fixed(32), 257), items));
const begin = hexOf('entry', entryAt(1, 0, op.begin()));

const INVALID: [name: string, codec: string, hex: string, error?: ProtocolCode][] = [
  ['no bytes', 'uint', ''],
  ['252 in three bytes', 'uint', 'fdfc00'],
  ['65535 in five bytes', 'uint', 'feffff0000'],
  ['2^32 - 1 in nine bytes', 'uint', 'ffffffffff00000000'],
  ['2^53', 'uint', 'ff0000000000002000'],
  ['a trailing byte', 'uint', '0100'],
  ['02', 'bool', '02'],
  ['a mark of 02', 'optional(uint)', '0200'],
  ['invalid UTF-8', 'text(8)', '01ff'],
  ['overlong UTF-8', 'text(8)', '02c080'],
  ['a surrogate', 'text(8)', '03eda080'],
  ['nine bytes', 'text(8)', `09${'61'.repeat(9)}`],
  ['a time of 2^53', 'hlc', '000000000000200000000000'],
  ['out of order', 'keys', keyList(keys(2).reverse())],
  ['a duplicate', 'keys', keyList([filled(1), filled(1)])],
  ['257 keys', 'keys', keyList([...keys(256).with(255, filled(255).with(31, 0)), filled(255)])],
  [
    'one byte too many inline',
    'envelope',
    `000000${'03'.repeat(24)}${hexOf('uint', LARGEST_CIPHERTEXT + 1)}${'04'.repeat(LARGEST_CIPHERTEXT + 1)}`,
  ],
  ['an unknown kind', 'envelope', '02', 'VARIANT_UNKNOWN'],
  ['an unknown entry type', 'entry', `${begin.slice(0, -2)}19`, 'VARIANT_UNKNOWN'],
  ['513 entries', 'commit', `0100fd0102${begin.repeat(MAX_COMMIT_ENTRIES + 1)}`],
  ...['chunk', 'manifest', 'commit', 'state'].map((codec): [string, string, string, ProtocolCode] => [
    'format 2',
    codec,
    `02${hexOf(codec, VALID[codec]![0]).slice(2)}`,
    'FORMAT_UNSUPPORTED',
  ]),
];

export const encodings = () => ({
  valid: Object.entries(VALID).flatMap(([codec, values]) =>
    values.map((value) => ({ codec, value: plain(value), hex: hexOf(codec, value) })),
  ),
  invalid: INVALID.map(([name, codec, hex, error = 'ENCODING_INVALID']) => ({ name, codec, hex, error })),
});
