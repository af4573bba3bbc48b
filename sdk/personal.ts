import { FatalError } from 'workflow';
import type { PersonalStore } from '../core/engine/personal-reference.ts';
import { currentWorld } from '../core/engine/world/current.ts';

declare const held: unique symbol;

/** Text that stands for a value of type `T`, and means nothing without its subject's key. */
export type Personal<T> = string & { readonly [held]: T };

async function store(): Promise<PersonalStore> {
  const { personal: found } = ((await currentWorld()) ?? {}) as { personal?: PersonalStore };
  if (found) return found;
  throw new FatalError(
    'personal() and reveal() work only on Freehold, in a step or in the app that starts runs.',
  );
}

/**
 * Seals a JSON value under the key of a data subject, such as a customer's id. Workflow code can pass the result along,
 * and steps open it with `reveal`. After `freehold erase SUBJECT` nobody can.
 */
export async function personal<T>(subject: string, value: T): Promise<Personal<T>> {
  const json = JSON.stringify(value) as string | undefined;
  if (json === undefined) throw new FatalError('personal() takes a value that JSON can hold.');
  return (await (await store()).seal(subject, json).catch(lasting)) as Personal<T>;
}

/** Rejects with a FatalError whose `code` is `SUBJECT_ERASED` once the subject has been erased. */
export async function reveal<T>(reference: Personal<T>): Promise<T> {
  return JSON.parse(await (await store()).reveal(reference).catch(lasting)) as T;
}

/** These would be the same in every retry. */
function lasting(error: Error & { code?: string }): never {
  const { code = '', message } = error;
  const isLasting = /^(SUBJECT_\w+|REQUEST_INVALID|LIMIT_EXCEEDED|DECRYPTION_FAILED)$/.test(code);
  throw isLasting ? Object.assign(new FatalError(`${code}: ${message}`), { code }) : error;
}
