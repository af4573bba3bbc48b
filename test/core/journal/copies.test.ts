import { describe, expect, it } from 'vitest';
import { BlobNames } from '../../../core/journal/blob-names.ts';
import { Copies } from '../../../core/journal/copies.ts';
import { fromUtf8, toHex } from '../../../core/protocol/bytes.ts';
import { signHead } from '../../../core/protocol/head.ts';
import { verifyInclusion } from '../../../core/protocol/inclusion.ts';
import { startOf } from '../../../core/protocol/page.ts';
import { departureOf } from '../../../core/protocol/tree.ts';
import { memoryDisk } from '../../support/memory-disk.ts';
import { branchOf, cutOf, headAt, JOURNAL, pageAt, STREAM } from '../protocol/circle.ts';
import { coded } from '../protocol/coded.ts';
import { filled } from '../protocol/samples.ts';

async function holding(...histories: string[]) {
  const copies = new Copies(memoryDisk());
  for (const history of histories) await copies.add(pageAt(history));
  return copies;
}

async function read(copies: Copies, history: string) {
  let letters = '';
  for await (const { raw } of copies.blocks(headAt(history))) letters += fromUtf8(raw);
  return letters;
}

const held = (copies: Copies, ...histories: string[]) =>
  Promise.all(histories.map((history) => copies.has(headAt(history))));

describe('taking pages', () => {
  it('grows by pages that follow on or overlap, and then has every prefix', async () => {
    const copies = await holding('ab');
    expect([await copies.add(pageAt('abcd', 2)), await copies.add(pageAt('abcdef', 3))]).toEqual([
      true,
      true,
    ]);
    expect(await read(copies, 'abcdef')).toBe('abcdef');
    expect(await held(copies, '', 'abc', 'abx', 'abcdefg')).toEqual([true, true, false, false]);
  });

  it('asks for an earlier page where one leaves a gap, or goes on from another branch', async () => {
    const copies = await holding('ab');
    expect([await copies.add(pageAt('abcd', 3)), await copies.add(pageAt('axy', 2))]).toEqual([false, false]);
    expect(await copies.lengthOf(JOURNAL.publicKey)).toBe(2);
  });

  it('keeps the cores of different writers apart', async () => {
    expect(await (await holding('ab')).has(headAt('ab', STREAM))).toBe(false);
  });

  it.each([
    [
      'a head that is not signed',
      { ...pageAt('ab'), head: { ...headAt('a'), ...cutOf('ab') } },
      'SIGNATURE_INVALID',
    ],
    ['blocks that were not the ones signed', { ...pageAt('ax'), head: headAt('ab') }, 'PROOF_INVALID'],
    ['more blocks than its head has', { ...pageAt('abc'), head: headAt('ab') }, 'PROOF_INVALID'],
    ['an empty history', pageAt(''), 'PROOF_INVALID'],
  ])('refuses %s, and keeps nothing of it', async (_, page, code) => {
    const copies = await holding();
    await expect(copies.add(page)).rejects.toEqual(coded(code));
    expect(await copies.lengthOf(JOURNAL.publicKey)).toBe(0);
  });

  it('names the blobs of its blocks, so that they are not collected', async () => {
    const disk = memoryDisk();
    const { head, blocks } = pageAt('a');
    await new Copies(disk).add({ head, blocks: [{ ...blocks[0], blobs: [filled(7)] }] });
    expect(toHex((await new BlobNames(disk).all().next()).value)).toBe(toHex(filled(7)));
  });
});

describe('a writer that equivocates', () => {
  it('takes no block away by truncating', async () => {
    const copies = await holding('abc');
    await copies.add({ head: signHead(cutOf('a'), JOURNAL, 1), blocks: [] });
    expect(await read(copies, 'abc')).toBe('abc');
  });

  it('has both sides of its fork kept, and each may grow', async () => {
    const copies = await holding('abc');
    for (const page of [pageAt('abx', 2), pageAt('abcd', 3), pageAt('abxy', 3), pageAt('z')])
      await copies.add(page);
    for (const history of ['abcd', 'abxy', 'z']) expect(await read(copies, history)).toBe(history);
  });

  it('has each head placed against the last one taken', async () => {
    const copies = await holding('abc', 'abxy');
    const against = (offered: string) => copies.lineage(headAt(offered), headAt('abx'));
    expect(await Promise.all(['abxy', 'abx', 'ab', 'abc'].map(against))).toEqual([
      'extends',
      'precedes',
      'precedes',
      'conflicts',
    ]);
    expect(await copies.lineage(headAt('abxy'), headAt('abc'))).toBe('conflicts');
    expect(await copies.lineage(headAt('abc'), undefined)).toBe('extends');
  });

  it('cannot fork without limit', async () => {
    const copies = await holding(...'abcdefghijklmnop');
    await expect(copies.add(pageAt('q'))).rejects.toEqual(coded('LIMIT_EXCEEDED'));
  });
});

describe('serving pages', () => {
  it('passes a long history on in pages that end at signed heads', async () => {
    const history = 'abcde'.repeat(300);
    const [source, copy] = [await holding(), await holding()];
    for (const end of [500, 1000, 1500]) await source.add(pageAt(history.slice(0, end), end - 500));
    const ranges = [];
    for (let start = 0; start < history.length;) {
      const page = (await source.page(headAt(history), start))!;
      await copy.add(page);
      ranges.push([startOf(page), (start = page.head.length)]);
    }
    expect(ranges).toEqual([
      [0, 1000],
      [1000, 1500],
    ]);
    expect(await read(copy, history)).toBe(history);
  });

  it('gives the head alone to one that has every block', async () => {
    expect(await (await holding('ab')).page(headAt('ab'), 2)).toMatchObject({
      head: { length: 2 },
      blocks: [],
    });
  });

  it('can end a page at a prefix only once it has been shown that head', async () => {
    const copies = await holding('abc');
    expect(await copies.page(headAt('ab'), 0)).toBeUndefined();
    await copies.add(pageAt('ab', 2));
    expect((await copies.page(headAt('ab'), 0))!.blocks).toHaveLength(2);
  });

  it('has nothing of a history that it does not hold', async () => {
    const copies = await holding('ab');
    expect(await copies.page(headAt('ax'), 0)).toBeUndefined();
    await expect(read(copies, 'ax')).rejects.toEqual(coded('BLOCK_UNAVAILABLE'));
  });
});

it('claims no block that it lacks after a crash at any write, and can take the page again', async () => {
  for (const page of ['abcde', 'abxyz']) {
    for (let keeps = 0; keeps < 6; keeps++) {
      const disk = memoryDisk();
      await new Copies(disk).add(pageAt('abc'));
      disk.keeps = keeps;
      await new Copies(disk).add(pageAt(page, 2));
      disk.keeps = Infinity;

      const copies = new Copies(disk);
      if (!(await copies.has(headAt(page)))) await copies.add(pageAt(page, 2));
      expect([await read(copies, 'abc'), await read(copies, page)]).toEqual(['abc', page]);
    }
  }
});

describe('proving blocks', () => {
  it('ties every range to every history that is held, on either side of a fork', async () => {
    const copies = await holding('abcdefghijk');
    await copies.add(pageAt('abcdeXYZ', 5));
    for (const history of ['a', 'abcdefg', 'abcdefghijk', 'abcdeXYZ'])
      for (let start = 0; start < history.length; start++)
        for (let end = start + 1; end <= history.length; end++) {
          const { blocks, proof } = await copies.prove(headAt(history), start, end);
          expect(blocks.map(fromUtf8).join('')).toBe(history.slice(start, end));
          verifyInclusion(headAt(history), start, blocks, proof);
        }
  });

  it('gives a proof that fits no other blocks, place or history', async () => {
    const { blocks, proof } = await (await holding('abcdefg')).prove(headAt('abcdefg'), 2, 4);
    const checks = [
      () => verifyInclusion(headAt('abcdefg'), 2, blocks.toReversed(), proof),
      () => verifyInclusion(headAt('abcdefg'), 1, blocks, proof),
      () => verifyInclusion(headAt('abcdefX'), 2, blocks, proof),
      () => verifyInclusion(headAt('ab'), 2, [], { ...proof, after: [] }),
    ];
    for (const check of checks) expect(check).toThrow(coded('PROOF_INVALID'));
  });
});

describe('clearing below a floor', () => {
  const clear = (copies: Copies, history: string) =>
    copies.clear(headAt(history), branchOf(history).roots, () => true);

  it.each([[['abcde']], [['a']], [['axyzw']], [[]]])(
    'goes on from the floor, having held %j',
    async (histories) => {
      const copies = await holding(...histories);
      await clear(copies, 'abc');
      expect([await copies.add(pageAt('abcdef', 1)), await copies.add(pageAt('axyzwv'))]).toEqual([
        true,
        false,
      ]);
      expect(await held(copies, 'ab', 'abc', 'abcdef', 'axyzw')).toEqual([false, true, true, false]);
      expect([await copies.page(headAt('abcdef'), 2), await copies.page(headAt('abc'), 3)]).toMatchObject([
        undefined,
        { head: { length: 3 }, blocks: [] },
      ]);
      const { blocks, proof } = await copies.prove(headAt('abcdef'), 3, 5);
      expect(() => verifyInclusion(cutOf('abcdef'), 3, blocks, proof)).not.toThrow();
      await expect(read(copies, 'abcdef')).rejects.toEqual(coded('BLOCK_UNAVAILABLE'));
    },
  );

  it('keeps and relates both sides of a fork above it', async () => {
    const copies = await holding('abcde', 'abcx');
    await clear(copies, 'abc');
    await copies.add(pageAt('abcdy', 2));
    const chosen = await copies.branch(headAt('abcde'));
    for (const [other, departs] of [
      ['abc', false],
      ['abcx', true],
      ['abcdy', true],
    ] as const)
      expect(
        departureOf(cutOf(other), cutOf('abcde'), (await copies.branch(headAt(other))).relate(chosen)) !==
          null,
      ).toBe(departs);
  });
});
