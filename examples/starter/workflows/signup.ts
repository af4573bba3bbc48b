import { idempotencyKey } from 'freehold';
import { createHook, sleep } from 'workflow';

/** A workflow may wait for days. It goes on from its journal after any restart, so its effects belong in steps. */
export async function signup(email: string): Promise<{ email: string; confirmed: boolean }> {
  'use workflow';

  const confirmation = createHook<{ confirmed: boolean }>({ token: `confirm:${email}` });
  await send(email, 'Please confirm your address');
  const answer = await Promise.race([confirmation, sleep('7d')]);

  const confirmed = answer?.confirmed === true;
  if (confirmed) await send(email, 'Welcome');
  return { email, confirmed };
}

/** A step is retried if it throws, and runs again if a crash cuts it short. The key lets an API tell a repeat. */
async function send(to: string, subject: string): Promise<void> {
  'use step';
  console.log(`To ${to}: ${subject} (key ${idempotencyKey()})`);
}
