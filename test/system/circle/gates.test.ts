import { expect, it } from 'vitest';
import { formCircle } from '../../support/circle.ts';
import { upstream } from '../../support/upstream.ts';

it('resumes on QuickJS, and on the pinned engine where QuickJS would make another call', async () => {
  const [circle, api] = [await formCircle({ a: {}, b: { FREEHOLD_EXECUTOR_VM: 'quickjs' } }), await upstream('two', 'v8')];
  const [a, b] = [circle.at('a'), circle.at('b')];
  const [plain, skewed] = [await a.start('errand', api.url, 'one', 'two', 'three'), await a.start('skewed', api.url)];
  await Promise.all([api.reached('two'), api.reached('v8')]);
  await circle.destroy('a');

  expect((await b.result(plain)).result).toEqual(['one', 'two', 'three']);
  expect(await b.inspect(plain)).toMatchObject({ epoch: 1, vm: 'quickjs' });
  expect((await b.result(skewed)).result).toBe('v8');
  expect(await b.inspect(skewed)).toMatchObject({ epoch: 1, vm: 'node' });
  await circle.verified(plain, 'b');
});

it('halts the one run that no engine replays rightly, names the entry, and goes on once that is mended', async () => {
  const [circle, api] = [await formCircle({ a: { SITE: 'paris' }, b: { SITE: 'oslo' } }), await upstream('paris', 'one')];
  const [a, b] = [circle.at('a'), circle.at('b')];
  const [impure, plain] = [await a.start('impure', api.url), await a.start('errand', api.url, 'one')];
  await Promise.all([api.reached('paris'), api.reached('one')]);
  const { entries } = await a.inspect(impure);
  await circle.destroy('a');

  expect((await b.result(plain)).result).toEqual(['one']);
  const { halted } = await circle.epochOf(impure, 'b', 1);
  // The call is followed by the entry that began it.
  expect(halted).toEqual({ position: entries - 2, reason: expect.stringContaining('arguments') });
  const { code, json } = await circle.shell.run(['result', impure, '--data', 'b', '--json']);
  expect([code, json.error.code, json.error.details]).toEqual([1, 'RUN_HALTED', { position: entries - 2 }]);
  expect([api.named('oslo'), api.named('paris').length]).toEqual([[], 1]);

  await circle.kill('b');
  const mended = await circle.launch('b', { SITE: 'paris' });
  await circle.settled();
  await mended.call('/v1/handoff', { runs: [impure], to: 'b' });
  expect((await mended.result(impure)).result).toBe('paris');
});
