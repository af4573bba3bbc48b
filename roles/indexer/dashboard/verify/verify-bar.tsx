import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { Checked } from '../../proof/verify-view.ts';
import { counted, short } from '../format.ts';
import { Icon, type IconName } from '../parts/icon.tsx';
import { about, circleKey } from '../session.ts';
import { useSignal } from '../signal.ts';
import { type Exhibit, exhibits, viewsOf } from './exhibits.ts';
import type { Outcome } from './verifier.ts';

type State =
  | { type: 'idle' | 'working' }
  | { type: 'unsettled'; reason: string }
  | (Outcome & { of: Set<Exhibit>; key: string; isOwnKey: boolean });

interface Verdict {
  tone: 'plain' | 'good' | 'warn' | 'bad';
  icon: IconName;
  title: string;
  text: string;
}

function tally({ runs, entries, closures, payloads, chunks, fenced }: Checked): string {
  const parts: [number, string, string?][] = [
    [runs > 1 ? runs : 0, 'run'],
    [entries, 'entry', 'entries'],
    [closures, 'closure'],
    [payloads, 'payload'],
    [chunks, 'chunk'],
    [fenced, 'fenced write'],
  ];
  const shown = parts.filter(([count]) => count > 0).map((part) => counted(...part));
  return new Intl.ListFormat('en-GB').format(shown) || 'The header';
}

function verdictOn(state: State, shown: Exhibit[], scope: string): Verdict {
  switch (state.type) {
    case 'idle':
      return {
        tone: 'plain',
        icon: 'shield',
        title: 'Not verified',
        text: `Check ${scope} against the circle's signatures, in this browser.`,
      };
    case 'working':
      return {
        tone: 'plain',
        icon: 'shield',
        title: 'Verifying…',
        text: 'Fetching the signed blocks, and folding them here.',
      };
    case 'unsettled':
      return { tone: 'warn', icon: 'alert', title: 'Could not verify', text: state.reason };
    case 'refuted':
      return {
        tone: 'bad',
        icon: 'alert',
        title: 'Verification failed',
        text: `${state.reason} Do not rely on this page.`,
      };
    case 'verified': {
      if (!shown.every((each) => state.of.has(each)))
        return {
          tone: 'plain',
          icon: 'shield',
          title: 'Changed since it was verified',
          text: 'The page shows more now. Verify again to cover that.',
        };
      const circle = `circle ${short(state.key.replace('did:freehold:', ''))}`;
      return state.isOwnKey
        ? {
            tone: 'good',
            icon: 'verified',
            title: 'Verified',
            text: `${tally(state.checked)}, signed in ${circle}.`,
          }
        : {
            tone: 'warn',
            icon: 'verified',
            title: "Verified against the indexer's own key",
            text: `${tally(state.checked)}, signed in ${circle}. Enter the key that you trust, to rule out another circle.`,
          };
    }
  }
}

/** `scope` names what on this page can be proved. */
export function VerifyBar({ scope }: { scope: string }): JSX.Element {
  const [state, setState] = useState<State>({ type: 'idle' });
  const [shown, typed, named] = [useSignal(exhibits), useSignal(circleKey), useSignal(about)?.circle];
  const views = viewsOf(shown);

  async function verify(): Promise<void> {
    const key = typed.trim() || (named ?? '');
    setState({ type: 'working' });
    try {
      const outcome = await (await import('./verifier.ts')).verify(views, key);
      setState({ ...outcome, of: new Set(shown), key, isOwnKey: typed.trim() !== '' });
    } catch (error) {
      setState({ type: 'unsettled', reason: error instanceof Error ? error.message : String(error) });
    }
  }

  const { tone, icon, title, text } = verdictOn(state, shown, scope);
  return (
    <form
      class={`verify ${tone}`}
      onSubmit={(event) => {
        event.preventDefault();
        if (state.type !== 'working') void verify();
      }}
    >
      <Icon name={icon} />
      <p role="status">
        <strong>{title}</strong> <span>{text}</span>
      </p>
      <input
        class="mono"
        aria-label="Circle key"
        placeholder="Circle key or DID"
        title="As `freehold id` or `freehold status` prints it at a member that you trust"
        spellcheck={false}
        autocomplete="off"
        value={typed}
        onInput={({ currentTarget }) => {
          circleKey.set(currentTarget.value);
          setState({ type: 'idle' });
        }}
      />
      <button class="primary" disabled={views.length === 0}>
        Verify
      </button>
    </form>
  );
}
