import type { JSX } from 'preact';
import { useTitle } from '../navigation.tsx';
import { Notice } from '../parts/card.tsx';
import { token } from '../session.ts';

export function SignInPage({ wasRefused }: { wasRefused: boolean }): JSX.Element {
  useTitle('Sign in');
  return (
    <form
      class="card sign-in"
      onSubmit={(event) => {
        event.preventDefault();
        const typed = event.currentTarget.querySelector('input')?.value.trim() ?? '';
        token.set(/[?&]token=(\w+)/.exec(typed)?.[1] ?? typed);
      }}
    >
      <h1>Sign in</h1>
      <p>
        Open the link that <code>freehold dashboard</code> prints, or paste it here. The token alone will do:
        it is in <code>keys/api-token</code> of the indexer's directory.
      </p>
      {wasRefused && <Notice tone="bad">This indexer does not take that token.</Notice>}
      <input
        type="password"
        aria-label="Link or token"
        placeholder="Link or token"
        autocomplete="off"
        required
        autofocus
      />
      <button class="primary">Sign in</button>
    </form>
  );
}
