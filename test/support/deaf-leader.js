// Loaded before an executor, this makes it one that answers every ping and records nothing that others have signed.
import { isMainThread } from 'node:worker_threads';

if (isMainThread) {
  const { Clerk } = await import('../../dist/roles/executor/acts/clerk.js');
  Clerk.prototype.serve = async () => undefined;
}
