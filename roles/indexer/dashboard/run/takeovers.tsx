import type { JSX } from 'preact';
import type { ShownBranch, ShownEntry, ShownEpoch } from '../../fold/shown.ts';
import type { Story } from '../../fold/story.ts';
import { runPath } from '../api.ts';
import { counted, duration } from '../format.ts';
import { useAnswer } from '../loading.ts';
import { Card } from '../parts/card.tsx';
import { useExhibits } from '../verify/exhibits.ts';
import { aboutEntry } from './entries.tsx';

/** A deposed executor may come back at any time, and nothing announces that. */
const FENCED_MS = 5000;
const MAX_LISTED = 16;
const MAX_FENCED_LISTED = 50;

const REASONS: Record<string, (from: string) => string> = {
  handoff: (from) => `${from} gave the run up.`,
  timeout: (from) => `A majority of the witnesses found ${from} silent, or a timer of its unserved.`,
  fork: (from) => `${from} signed two conflicting histories.`,
  dismissal: (from) => `${from} was removed from the circle, or amended out of the run.`,
  adoption: (from) =>
    `A break in authority: a new circle adopted the run by the recovery key, with no word from ${from} or its witnesses.`,
};

function Fenced({ branch, by, whole }: { branch: ShownBranch; by: string; whole: Story }): JSX.Element {
  const { entries, blocks } = branch;
  return (
    <div class="fenced">
      <p>
        <b>
          {entries.length > 0 ? counted(entries.length, 'fenced write') : counted(blocks, 'fenced block')}.
        </b>{' '}
        {by} signed {entries.length === 1 ? 'this' : 'these'} as well, and the closure left{' '}
        {entries.length === 1 ? 'it' : 'them'} out of the run.
      </p>
      <ol>
        {entries.slice(0, MAX_FENCED_LISTED).map((entry) => (
          <li key={entry.position}>
            <span class="muted">{entry.position}</span> <s class="mono">{entry.op.type}</s>{' '}
            <span class="muted">{`${aboutEntry(entry, whole)} · at ${duration(entry.atMs - whole.fromMs)}`}</span>
          </li>
        ))}
      </ol>
    </div>
  );
}

interface TakeoversProps {
  runId: string;
  epochs: ShownEpoch[];
  entries: ShownEntry[];
  whole: Story;
  onChoose: (position: number) => void;
}

export function Takeovers({ runId, epochs, entries, whole, onChoose }: TakeoversProps): JSX.Element {
  const fenced = useAnswer<{ data: ShownBranch[] }>(runPath(runId, '/fenced'), {}, { everyMs: FENCED_MS })
    .data?.data;
  useExhibits(fenced, (branches) => (branches.length > 0 ? [{ runId, fenced: branches }] : []));
  const listed = epochs.slice(1).slice(-MAX_LISTED);
  return (
    <Card
      title="Takeovers"
      aside={listed.length < epochs.length - 1 && `The last ${listed.length} of ${epochs.length - 1}`}
    >
      <ol class="takeovers">
        {listed.map(({ epoch, executor, basis, signers }) => {
          const from = epochs[epoch - 1]?.executor ?? '';
          const opening = entries.find((entry) => entry.epoch === epoch);
          return (
            <li key={epoch}>
              <p class="what">
                <b>{from}</b> <span aria-label="to">→</span> <b>{executor}</b>{' '}
                <span class={`pill ${basis === 'handoff' ? 'plain' : basis === 'timeout' ? 'warn' : 'bad'}`}>
                  {basis}
                </span>
                {opening && (
                  <button type="button" class="link" onClick={() => onChoose(opening.position)}>
                    epoch {epoch}, from entry {opening.position}
                  </button>
                )}
              </p>
              <p class="muted">
                {basis && Object.hasOwn(REASONS, basis) && REASONS[basis]?.(from)}{' '}
                {basis !== 'adoption' && `Signed by ${new Intl.ListFormat('en-GB').format(signers)}.`}
              </p>
              {fenced?.map(
                (branch) =>
                  branch.epoch === epoch - 1 && (
                    <Fenced key={branch.head} branch={branch} by={from} whole={whole} />
                  ),
              )}
            </li>
          );
        })}
      </ol>
    </Card>
  );
}
