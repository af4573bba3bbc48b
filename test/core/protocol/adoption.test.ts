import { describe, expect, it } from 'vitest';
import { adoptingRoster, signAdoption } from '../../../core/protocol/adoption.ts';
import { sorted } from '../../../core/protocol/codec.ts';
import { ACKNOWLEDGMENT } from '../../../core/protocol/coordination-events.ts';
import { admit } from '../../../core/protocol/dossier.ts';
import { tenureOf, verifyHandover } from '../../../core/protocol/epoch.ts';
import { reduceCertificate } from '../../../core/protocol/reducer.ts';
import { circleOf, ROSTER, verifyRosters, witnessSetOf } from '../../../core/protocol/roster.ts';
import { keyPairFromSeed } from '../../../core/protocol/signature.ts';
import * as at from './circle.ts';
import { CIRCLE, endorse, LEADER, SIGNED, STRANGER, successionAt, WITNESSES } from './circle.ts';
import { coded } from './coded.ts';
import { filled } from './samples.ts';

const [founder, recovery, signer] = [1, 2, 3].map((n) => keyPairFromSeed(filled(200 + n)));
const adopter = { founder, name: 'heir', party: 'main', recovery, signer };
const NEW = circleOf(founder.publicKey);
const old = { ...at.THREE, recovery: recovery.publicKey };
const OLD = [{ roster: old, signatures: endorse(ROSTER, old, [LEADER]) }];
const first = adoptingRoster(old, adopter);
const witness = at.memberOf(WITNESSES[4].publicKey, 'w', 'witness');
const grown = {
  ...first.roster,
  version: 2,
  members: sorted([...first.roster.members, witness], ({ key }) => key),
};
const CHAIN = [...OLD, first, { roster: grown, signatures: endorse(ROSTER, grown, [founder]) }];
const adoption = signAdoption(successionAt('ab'), first.roster, signer);
const adopted = tenureOf(SIGNED.header, adoption.succession).id;
const shown = (last: typeof adoption | null, signed = SIGNED) => ({
  signed,
  last,
  keyring: null,
  amended: null,
});

describe('the rosters of a circle that adopts runs', () => {
  it('verify as those of the new circle, and never as those of the old one', () => {
    verifyRosters(NEW, CHAIN);
    expect(() => verifyRosters(CIRCLE, CHAIN, 1)).toThrow(coded('CERTIFICATE_INVALID'));
    expect(() => verifyRosters(NEW, OLD)).toThrow(coded('CERTIFICATE_INVALID'));
  });

  it.each([
    ['another recovery key', adoptingRoster(old, { ...adopter, recovery: STRANGER })],
    ['no word from the recovery key', { ...first, signatures: endorse(ROSTER, first.roster, [founder]) }],
    ['another roster before them', adoptingRoster({ ...old, base: null }, adopter)],
  ])('are refused with %s', (_, next) => {
    expect(() => verifyRosters(NEW, [...OLD, next])).toThrow(coded('CERTIFICATE_INVALID'));
  });

  it('give a founder no way round its witnesses, by leaving its circle and coming back', () => {
    const back = adoptingRoster(first.roster, { ...adopter, founder: LEADER });
    expect(() => verifyRosters(CIRCLE, [...OLD, first, back], 1)).toThrow(coded('CERTIFICATE_INVALID'));
  });
});

describe('an adopted run', () => {
  it('is held in the new circle, from its adoption on', () => {
    const next = at.certify(successionAt('', { closes: adopted }), [WITNESSES[4]], grown);
    expect(admit(admit(undefined, shown(adoption), CHAIN), shown(next), CHAIN).last).toBe(next);
    expect(verifyHandover(CIRCLE, adoption, CHAIN).founder).toEqual(founder.publicKey);
    expect(verifyHandover(NEW, next, CHAIN)).toBe(grown);
  });

  it('is out of reach of the witnesses that it had before', () => {
    const late = at.certify(successionAt('', { closes: adopted }));
    expect(() => admit(admit(undefined, shown(adoption), CHAIN), shown(late), CHAIN)).toThrow(
      coded('MANIFEST_INVALID'),
    );
    expect(() => verifyHandover(NEW, late, CHAIN)).toThrow(coded('CERTIFICATE_INVALID'));
  });

  it('cannot hide the break as an ordinary succession of the new circle', () => {
    const quiet = at.certify(successionAt('ab'), [WITNESSES[4]], grown);
    expect(() => verifyHandover(CIRCLE, quiet, CHAIN)).toThrow(coded('CERTIFICATE_INVALID'));
    expect(() => admit(undefined, shown(null), CHAIN)).toThrow(coded('MANIFEST_INVALID'));
  });

  it('needs the key that was used once, and not the founder', () => {
    const byFounder = signAdoption(successionAt('ab'), first.roster, founder);
    expect(() => admit(undefined, shown(byFounder), CHAIN)).toThrow(coded('CERTIFICATE_INVALID'));
  });

  it('is never one that began in the new circle', () => {
    const native = at.headerOf({ circle: NEW }, founder);
    const closes = tenureOf(native.header, null).id;
    const again = signAdoption(successionAt('ab', { closes }), first.roster, signer);
    expect(() => admit(undefined, shown(again, native), CHAIN)).toThrow(coded('MANIFEST_INVALID'));
    expect(() => verifyHandover(NEW, again, CHAIN)).toThrow(coded('CERTIFICATE_INVALID'));
  });

  it('enters the reducer at the epoch that its adoption opened', () => {
    const cut = { coreKey: adopted.coreKey, ...at.cutOf('a') };
    const acknowledgment = { epoch: adopted, witnessSet: witnessSetOf(grown), cut };
    const signatures = endorse(ACKNOWLEDGMENT, acknowledgment, [WITNESSES[4]]);
    const verdictWith = (by: typeof adoption | null) =>
      reduceCertificate(
        undefined,
        { type: 'certificate', signed: SIGNED, adoption: by, acknowledgment, signatures },
        grown,
      );
    expect(verdictWith(adoption)).toMatchObject({
      standing: { last: adoption.succession, certified: [cut] },
    });
    for (const by of [null, signAdoption(successionAt('ab'), first.roster, founder)])
      expect(verdictWith(by)).toEqual({ refused: 'header' });
  });
});
