import { appendFileSync } from 'node:fs';
import { createHook, getWritable, sleep } from 'workflow';

export async function order(id) {
  'use workflow';
  await Promise.all([report(`reserved tea for ${id}`), report(`reserved cups for ${id}`)]);
  const approval = createHook({ token: `approve:${id}` });
  await sleep('200ms');
  await report('waiting');
  const { approved } = await approval;
  await sleep('200ms');
  await report('shipped', { isLast: true });
  return { id, approved };
}

async function report(line, { isLast = false } = {}) {
  'use step';
  appendFileSync('ledger', `${line}\n`);
  const writer = getWritable().getWriter();
  await writer.write(`${line}\n`);
  if (isLast) await writer.close();
  else writer.releaseLock();
}
