import { randomInt } from 'node:crypto';
import { expect, it } from 'vitest';
import { chanceOfCatching, drawSpots } from '../../../../core/coordination/custody/possession.ts';
import { type Lot, UNIT_BYTES, unitsIn } from '../../../../core/protocol/custody/lot.ts';
import { Chance } from '../../../sim/chance.ts';
import { headAt } from '../../protocol/circle.ts';

const holding = { type: 'core', head: headAt('a') } as const;
const blocks = (start: number, count: number, largestBytes: number): Lot => ({
  holding,
  start,
  count,
  largestBytes,
  bytes: count * largestBytes,
});

function draw(lots: Lot[], ranges: number, below: (limit: number) => number = (limit) => randomInt(limit)) {
  let units = 0;
  const catalogue = lots.map((lot) => ({ lot, firstUnit: (units += unitsIn(lot)) - unitsIn(lot) }));
  return drawSpots(
    { units, ranges },
    async (unit) => catalogue.findLast(({ firstUnit }) => firstUnit <= unit)!,
    below,
  );
}

it('asks for everything while there is no more than one challenge holds', async () => {
  const spots = await draw([blocks(0, 3, 100), blocks(3, 1, 2 * UNIT_BYTES)], 8);
  expect([spots.map(({ start }) => start), chanceOfCatching({ ranges: 5, units: 5 })]).toEqual([
    [0, 1, 2, 3, 3],
    1,
  ]);
});

it.each([
  ['that lie together', [blocks(0, 10_000, 100)], (block: number) => block >= 4000 && block < 4100],
  ['that are scattered', [blocks(0, 10_000, 100)], (block: number) => block % 100 === 0],
  [
    'in one large block among small ones',
    [blocks(0, 9900, 100), blocks(9900, 1, 100 * UNIT_BYTES)],
    (block: number) => block === 9900,
  ],
])('catches a loss of 1%% %s at least as often as it says', async (_, lots, isLost) => {
  const chance = new Chance(7);
  let caught = 0;
  for (let audit = 0; audit < 1000; audit++) {
    const spots = await draw(lots, 64, (limit) => Math.floor(chance.next() * limit));
    caught += Number(
      spots.some(({ start, count }) => Array.from({ length: count }, (_, i) => start + i).some(isLost)),
    );
  }
  // Three standard deviations of the count.
  expect(caught / 1000).toBeGreaterThan(chanceOfCatching({ ranges: 64, units: 10_000 }) - 0.05);
});

it('stops adding ranges once the answer would be too long to send in time', async () => {
  expect(await draw([blocks(0, 1000, 1024 * 1024)], 64)).toHaveLength(4);
});
