// Every codec at the top level of a module, by itself or as part of a call, with samples grown from noise.
import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Codec, decode } from '../../core/protocol/codec.ts';
import { Chance } from '../sim/chance.ts';
import { hasCodecs } from './expose.ts';
import type { Target } from './fuzz.ts';

const ROOT = join(import.meta.dirname, '../..');
const SAMPLES = 8;
const MAX_TRIES = 20_000;

function* codecsIn(value: any, name: string, depth = 0): Generator<[string, Codec<unknown>]> {
  if (typeof value?.preencode === 'function') yield [name, value];
  else if (depth < 4 && value && [Object.prototype, null].includes(Object.getPrototypeOf(value)))
    for (const [key, each] of Object.entries(value)) yield* codecsIn(each, `${name} ${key}`, depth + 1);
}

/** Every version is 1, and small numbers are short lists and early variants, so such noise is often a valid value. */
function samplesOf(codec: Codec<unknown>, chance: Chance) {
  const samples: Uint8Array[] = [];
  for (let tries = 0; samples.length < SAMPLES && tries < MAX_TRIES; tries++) {
    const buffer = Buffer.alloc(16_384).fill(1, 0, chance.pick([chance.between(1, 200), 16_384]));
    for (let count = chance.between(0, 60); count > 0; count--)
      buffer[chance.between(0, chance.pick([4, 100, 2000]))] = chance.pick([0, 0, 2, chance.between(0, 25)]);
    const state = { start: 0, end: buffer.length, buffer };
    try {
      codec.decode(state);
      decode(codec, buffer.subarray(0, state.start));
      samples.push(buffer.subarray(0, state.start));
    } catch {
      // Most noise is no value.
    }
  }
  return samples;
}

export async function codecTargets(): Promise<Target[]> {
  const files = globSync('{core,roles,cli}/**/*.ts', { cwd: ROOT }).filter(
    (file) => !/dashboard|worker\/thread/.test(file) && hasCodecs(readFileSync(join(ROOT, file), 'utf8')),
  );
  const named = new Map<Codec<unknown>, string>();
  for (const file of files.sort())
    for (const [name, codec] of codecsIn(await import(join(ROOT, file)), file))
      if (!named.has(codec)) named.set(codec, name);
  const chance = new Chance(0);
  return [...named].map(([codec, name]) => ({
    name,
    samples: samplesOf(codec, chance),
    parse: (input) => decode(codec, input),
  }));
}
