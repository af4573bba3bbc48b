import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { Assents } from '../../core/protocol/acts/assents.ts';
import { fromHex, toHex } from '../../core/protocol/bytes.ts';
import { decode, encode } from '../../core/protocol/codec.ts';
import { signedOffer, verifyOffer } from '../../core/protocol/custody/offer.ts';
import { effectKey } from '../../core/protocol/effect-key.ts';
import { commit, entry } from '../../core/protocol/entry.ts';
import { digest, DOMAINS, keyedDigest } from '../../core/protocol/hash.ts';
import { rosterChain, verifyRosters } from '../../core/protocol/roster.ts';
import { cut, departureOf, relation } from '../../core/protocol/tree.ts';
import { ENTRY_TYPES } from '../core/protocol/arbitraries.ts';
import { coded } from '../core/protocol/coded.ts';
import { plain } from '../core/protocol/samples.ts';
import { ROOT } from '../support/scratch.ts';
import { corpus } from './corpus.ts';
import { CODECS } from './encodings.ts';
import { read } from './read.ts';

const textOf = (name: string) => readFileSync(join(import.meta.dirname, name), 'utf8');
const load = (name: string): Record<string, any[]> => JSON.parse(textOf(`${name}.json`));
const { valid = [], invalid = [] } = load('encodings');
const { digests = [], effectKeys = [] } = load('hashes');
const { journals = [] } = load('journals');
const { journals: refusals = [] } = load('refusals');
const { relations = [], rosters = [], assents = [], offers = [] } = load('proofs');

describe('the implementation', () => {
  it.each(valid)('reads and writes encoding %#, of $codec', ({ codec, value, hex }) => {
    const decoded = decode(CODECS[codec]!, fromHex(hex));
    expect(plain(decoded)).toEqual(value);
    expect(toHex(encode(CODECS[codec]!, decoded))).toBe(hex);
  });

  it.each(invalid)('refuses to decode $codec: $name', ({ codec, hex, error }) => {
    expect(() => decode(CODECS[codec]!, fromHex(hex))).toThrow(coded(error));
  });

  it('hashes as published', () => {
    for (const { domain, message, secret, ...expected } of digests) {
      expect(toHex(digest(domain, fromHex(message)))).toBe(expected.digest);
      expect(toHex(keyedDigest(domain, fromHex(secret), fromHex(message)))).toBe(expected.keyed);
    }
    for (const { runId, stepId, request, key } of effectKeys)
      expect(toHex(effectKey(runId, stepId, request))).toBe(key);
  });

  it.each(journals)('folds $name', ({ state, transcriptHash, ...input }) => {
    expect(read(input)).toEqual({ state, transcriptHash });
  });

  it.each(refusals)('refuses $name', ({ error, position, ...input }) => {
    expect(read(input)).toEqual({ error, position });
  });

  it.each(relations)('judges the relation of $name', ({ other, chosen, proof, departure, error }) => {
    const judge = () =>
      departureOf(
        decode(cut, fromHex(other)),
        decode(cut, fromHex(chosen)),
        decode(relation, fromHex(proof)),
      );
    if (error) expect(judge).toThrow(coded(error));
    else expect(judge()).toBe(departure);
  });

  it.each(rosters)('judges the roster with $name', ({ circle, chain, error }) => {
    const judge = () => verifyRosters(fromHex(circle), decode(rosterChain, fromHex(chain)));
    if (error) expect(judge).toThrow(coded(error));
    else expect(judge).not.toThrow();
  });

  it.each(assents)('judges the approval with $name', ({ chain, entries, error }) => {
    const [start, ...ops] = entries.map((hex: string) => decode(entry, fromHex(hex)).op);
    const followed = new Assents(start.manifest, { rosters: decode(rosterChain, fromHex(chain)) });
    const judge = () => ops.forEach((op: never) => followed.follow(op));
    if (error) expect(judge).toThrow(coded(error));
    else expect(judge).not.toThrow();
  });

  it.each(offers)('judges the offer with $name', ({ offer, error }) => {
    const judge = () => verifyOffer(decode(signedOffer, fromHex(offer)));
    if (error) expect(judge).toThrow(coded(error));
    else expect(judge).not.toThrow();
  });
});

describe('the corpus', () => {
  it('is what the generator writes', () => {
    const names = readdirSync(import.meta.dirname).filter((name) => name.endsWith('.json'));
    expect(Object.fromEntries(names.map((name) => [name, textOf(name)]))).toEqual(corpus());
  });

  it('has a refusal for every protocol error', () => {
    const source = readFileSync(join(ROOT, 'core/protocol/protocol-error.ts'), 'utf8');
    const errors = [...refusals, ...relations, ...rosters, ...assents, ...offers].flatMap(
      ({ error }) => error ?? [],
    );
    expect(new Set(errors)).toEqual(new Set(source.match(/(?<=\| ')\w+/g)));
  });

  it('folds every entry type and hashes in every domain', () => {
    const entries = journals.flatMap(
      ({ blocks, entries }) =>
        blocks?.flatMap((hex: string) => decode(commit, fromHex(hex)).entries) ??
        entries.map((hex: string) => decode(entry, fromHex(hex))),
    );
    expect(new Set(entries.map(({ op }) => op.type))).toEqual(new Set(ENTRY_TYPES));
    expect(new Set(digests.map(({ domain }) => domain))).toEqual(new Set(DOMAINS));
  });
});
