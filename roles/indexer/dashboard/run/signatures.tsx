import type { JSX } from 'preact';
import type { ShownEntry } from '../../fold/shown.ts';
import type { Story } from '../../fold/story.ts';
import { short } from '../format.ts';
import { Card } from '../parts/card.tsx';

const MAX_LISTED = 100;

interface Assent {
  position: number;
  what: string;
  verdict: string;
  signers: { key: string; isAgainst?: boolean }[];
}

const TONES: Record<string, string> = {
  granted: 'good',
  completed: 'good',
  rejected: 'bad',
  failed: 'bad',
  expired: 'warn',
};

function assentIn({ position, op }: ShownEntry, names: Map<string, string>): Assent[] {
  const fields = op.type === 'run.end' ? op.outcome : op;
  const act = 'act' in fields ? fields.act?.act : undefined;
  const keys = (signed: { signer: string }[]): Assent['signers'] =>
    signed.map(({ signer }) => ({ key: signer }));
  switch (act?.type) {
    case 'ballot': {
      const { quorum, respondents } = act.ballot.grant;
      const signers = act.responses.map(({ signer, approves }) => ({ key: signer, isAgainst: !approves }));
      return [
        {
          position,
          what: `Approval by ${quorum} of ${respondents.length}`,
          verdict: act.outcome ?? '',
          signers,
        },
      ];
    }
    case 'errand': {
      const what = `${names.get(act.errand.stepId) ?? act.errand.stepId}, run by ${act.errand.owner}`;
      return act.result ? [{ position, what, verdict: act.result.status, signers: keys([act.result]) }] : [];
    }
    case 'cancellation':
      return [{ position, what: 'Cancellation', verdict: 'final', signers: keys([act]) }];
    case 'terms':
      return [
        {
          position,
          what: `Amendment ${act.chain.length}`,
          verdict: 'final',
          signers: keys(act.chain.at(-1)?.signatures ?? []),
        },
      ];
    case undefined:
      return [];
  }
}

interface SignaturesProps {
  entries: ShownEntry[];
  whole: Story;
  onChoose: (position: number) => void;
}

/** The entries that rest on another's signature than the leader's. Most runs have none, and no card. */
export function Signatures({ entries, whole, onChoose }: SignaturesProps): JSX.Element | null {
  const names = new Map(whole.spans.map(({ id, name }) => [id, name]));
  const all = entries.flatMap((entry) => assentIn(entry, names));
  if (all.length === 0) return null;
  return (
    <Card title="Signatures" aside={all.length > MAX_LISTED && `The last ${MAX_LISTED} of ${all.length}`}>
      <ol class="takeovers">
        {all.slice(-MAX_LISTED).map(({ position, what, verdict, signers }) => (
          <li key={position}>
            <p class="what">
              <b>{what}</b> <span class={`pill ${TONES[verdict] ?? 'plain'}`}>{verdict}</span>
              <button type="button" class="link" onClick={() => onChoose(position)}>
                entry {position}
              </button>
            </p>
            <p class="muted">
              {signers.length === 0 ? 'Nobody signed.' : 'Signed by '}
              {signers.map(({ key, isAgainst }, at) => (
                <span key={key}>
                  {at > 0 && ', '}
                  <span class="mono" title={key}>
                    {short(key)}
                  </span>
                  {isAgainst && ' (against)'}
                </span>
              ))}
            </p>
          </li>
        ))}
      </ol>
    </Card>
  );
}
