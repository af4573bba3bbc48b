import { Audit } from '../../core/protocol/audit.ts';
import { fromHex, toHex } from '../../core/protocol/bytes.ts';
import { decode, encode } from '../../core/protocol/codec.ts';
import { type Commit, commit, type Entry, entry } from '../../core/protocol/entry.ts';
import { ProtocolError } from '../../core/protocol/protocol-error.ts';
import { Transcript, transcriptState } from '../../core/protocol/transcript.ts';

/** Blocks are audited. Bare entries are only folded, which is how epoch.open is reached. */
export type Input = { blocks: string[] } | { entries: string[] };

export const asBlocks = (commits: Commit[]) => ({
  blocks: commits.map((each) => toHex(encode(commit, each))),
});
export const asEntries = (entries: Entry[]) => ({
  entries: entries.map((each) => toHex(encode(entry, each))),
});

/** What this implementation makes of a vector's journal. */
export function read(input: Input) {
  const audit = new Audit();
  let folded = 0;
  try {
    let transcript: Transcript | undefined;
    if ('blocks' in input) {
      for (const block of input.blocks) audit.readCommit(decode(commit, fromHex(block)));
    } else {
      for (const hex of input.entries) {
        const next = decode(entry, fromHex(hex));
        if (transcript) transcript.apply(next);
        else transcript = Transcript.start(next);
        folded++;
      }
    }
    transcript ??= audit.transcript;
    return {
      state: toHex(encode(transcriptState, transcript.snapshot())),
      transcriptHash: toHex(transcript.hash()),
    };
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    return { error: error.code, position: 'blocks' in input ? audit.position : folded };
  }
}
