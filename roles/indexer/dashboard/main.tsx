import { type JSX, render } from 'preact';
import { useEffect, useErrorBoundary } from 'preact/hooks';
import type { About } from '../api/schemas.ts';
import { number } from './format.ts';
import { isLive, listen } from './live.ts';
import { useAnswer } from './loading.ts';
import { address, go, Link } from './navigation.tsx';
import { CirclePage } from './pages/circle.tsx';
import { OverviewPage } from './pages/overview.tsx';
import { RunsPage } from './pages/runs.tsx';
import { SignInPage } from './pages/sign-in.tsx';
import { Notice } from './parts/card.tsx';
import { Icon } from './parts/icon.tsx';
import { RunPage } from './run/run-page.tsx';
import { about, signInFromLink, theme, token } from './session.ts';
import { useSignal } from './signal.ts';

const ABOUT_MS = 3000;
/** Fewer changes than this are folded before anyone could read that they are pending. */
const NOTABLE_BACKLOG = 1000;
const SECTIONS = { '/': 'Overview', '/runs': 'Runs', '/circle': 'Circle' };

function Page({ path }: { path: string }): JSX.Element {
  const [error] = useErrorBoundary() as [unknown, unknown];
  if (error) return <Notice tone="bad">This page cannot be drawn from what the indexer sent.</Notice>;
  if (path.startsWith('/runs/')) return <RunPage runId={decodeURIComponent(path.slice('/runs/'.length))} />;
  return path === '/runs' ? <RunsPage /> : path === '/circle' ? <CirclePage /> : <OverviewPage />;
}

function SignedIn({ path }: { path: string }): JSX.Element {
  const { data, error } = useAnswer<About>('/api/about', {}, { everyMs: ABOUT_MS });
  useEffect(listen, []);
  useEffect(() => about.set(data), [data]);
  if (error?.code === 'UNAUTHORIZED') return <SignInPage wasRefused />;
  return (
    <>
      {data && error && (
        <Notice tone="warn">The indexer does not answer. What is shown may be out of date.</Notice>
      )}
      {data?.hasQuorum === false && !error && path !== '/circle' && (
        <Notice tone="warn">
          The indexer reaches too few witnesses to learn of new entries.{' '}
          <Link to="/circle">See the circle.</Link>
        </Notice>
      )}
      {data && data.backlog >= NOTABLE_BACKLOG && (
        <Notice tone="warn">
          The index is catching up, with up to {number(data.backlog)} changes to go. Lists and counts are
          incomplete until then.
        </Notice>
      )}
      <Page key={path} path={path} />
    </>
  );
}

function switchTheme(): void {
  const systems = matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light';
  const next = (theme.value || systems) === 'dark' ? 'light' : 'dark';
  theme.set(next === systems ? '' : next);
}

function App(): JSX.Element {
  const [{ pathname }, bearer, live, indexer] = [
    useSignal(address),
    useSignal(token),
    useSignal(isLive),
    useSignal(about),
  ];
  const section = `/${pathname.split('/')[1] ?? ''}`;
  return (
    <>
      <button type="button" class="skip" onClick={() => document.querySelector('main')?.focus()}>
        Skip to the content
      </button>
      <header class="top">
        <Link to="/" class="brand">
          <img src="/assets/icon.svg" alt="" /> <span>Freehold</span>
        </Link>
        <nav aria-label="Sections">
          {Object.entries(SECTIONS).map(([path, name]) => (
            <Link key={path} to={path} isCurrent={path === section}>
              {name}
            </Link>
          ))}
        </nav>
        {bearer && indexer && (
          <span
            class={`presence ${live ? 'good' : 'warn'}`}
            title={live ? 'New entries show as they become durable' : 'Reconnecting'}
          >
            <span>
              {live ? 'Live' : 'Offline'} · {indexer.name}
              {indexer.reads === 'structure' && ' · structure only'}
            </span>
          </span>
        )}
        <button type="button" class="bare" aria-label="Switch between light and dark" onClick={switchTheme}>
          <Icon name="theme" />
        </button>
        {bearer && (
          <button
            type="button"
            class="bare"
            aria-label="Sign out"
            title="Sign out"
            onClick={() => token.set('')}
          >
            <Icon name="leave" />
          </button>
        )}
      </header>
      <main tabIndex={-1}>
        {bearer ? <SignedIn key={bearer} path={pathname} /> : <SignInPage wasRefused={false} />}
      </main>
    </>
  );
}

/** A slash goes to the search, from any page. */
function onKeyDown(event: KeyboardEvent): void {
  const isTyping = event.target instanceof HTMLInputElement && event.target.type !== 'range';
  if (event.key !== '/' || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  if (address.value.pathname !== '/runs') go('/runs');
  setTimeout(() => document.querySelector<HTMLElement>('[type=search]')?.focus());
}

const applyTheme = (name: string): void => void (document.documentElement.dataset.theme = name);
applyTheme(theme.value);
theme.watch(applyTheme);
signInFromLink();
address.set(new URL(location.href));
addEventListener('keydown', onKeyDown);
render(<App />, document.body);
