import type { Circle } from '../../core/coordination/circle.ts';
import { answerAboutRun, attributeKeys } from '../../core/engine/inquiry/answers.ts';
import { type Answer, question, type Question } from '../../core/engine/inquiry/questions.ts';
import { RunView } from '../../core/journal/run-view.ts';
import { decodeVersionedCbor, encodeVersionedCbor } from '../../core/node/cbor.ts';
import { FreeholdError } from '../../core/node/errors.ts';
import { validate } from '../../core/node/http.ts';
import type { Library } from './library.ts';
import { entriesOf } from './reading.ts';

/** Answers the executors, and through them `freehold runs` and the World's `analytics`. */
export function serveConsultations(circle: Circle, library: Library): void {
  circle.serve('consult', async (encoded) => {
    const asked = validate(question, decodeVersionedCbor(encoded));
    // Whoever asks may have started the run a moment ago.
    await library.catchUp();
    return encodeVersionedCbor(await library.inTurn(() => answer(library, asked)));
  });
}

async function answer(library: Library, asked: Question): Promise<Answer> {
  if (asked.about === 'runs') return library.search(asked.filter);
  if (asked.about === 'attributes')
    return attributeKeys((filter) => library.search(filter), asked.filter, asked.pagination);
  const run = await library.open(asked.runId);
  const { damage } = run.row;
  if (damage) throw new FreeholdError('JOURNAL_CORRUPT', damage.reason);
  if (asked.about === 'run') return run.row;
  const view = new RunView();
  for await (const { entry } of entriesOf(run, 0)) view.observe(entry);
  return answerAboutRun(asked, view);
}
