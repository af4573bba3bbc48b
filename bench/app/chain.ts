// Imports nothing, so that another release of the SDK can build it too.
async function next(count: number): Promise<number> {
  'use step';
  return count + 1;
}

/** `marks` has the journal's time after every `markEvery` steps. */
export async function chain(steps: number, markEvery: number): Promise<{ count: number; marks: number[] }> {
  'use workflow';
  let count = 0;
  const marks = [];
  while (count < steps) {
    count = await next(count);
    if (count % markEvery === 0) marks.push(Date.now());
  }
  return { count, marks };
}
