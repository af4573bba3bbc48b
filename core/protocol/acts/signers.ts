// Who signed for an entry, as people are shown it.
import { toHex } from '../bytes.ts';
import type { Operation } from '../entry.ts';
import { type CertifiedRoster, memberOf } from '../roster.ts';
import type { CertifiedAct } from './act.ts';

export interface Signer {
  key: string;
  /** Set for a member of the circle. */
  name?: string;
  party?: string;
  /** Set for a respondent. */
  approved?: boolean;
}

export interface Signed {
  kind: 'approval' | 'step' | 'cancellation' | 'amendment';
  /** An approval's outcome, or a step's name. */
  detail: string;
  signers: Signer[];
}

function actIn(op: Operation): CertifiedAct | null {
  const fields = op.type === 'run.end' ? op.outcome : op;
  return 'act' in fields ? fields.act : null;
}

/** It checks nothing. Undefined for an entry that rests on its leader's word. */
export function signedIn(
  op: Operation,
  rosters: CertifiedRoster[],
  stepNameOf: (id: string) => string,
): Signed | undefined {
  const act = actIn(op)?.act;
  const named = ({ signer }: { signer: Uint8Array }): Signer => {
    const member = rosters.flatMap(({ roster }) => memberOf(roster, signer) ?? []).at(-1);
    return { key: toHex(signer), ...(member && { name: member.name, party: member.party }) };
  };
  switch (act?.type) {
    case 'ballot': {
      const signers = act.responses.map((each) => ({ ...named(each), approved: each.approves }));
      return { kind: 'approval', detail: act.outcome ?? '', signers };
    }
    case 'errand':
      return {
        kind: 'step',
        detail: stepNameOf(act.errand.stepId),
        signers: act.result ? [named(act.result)] : [],
      };
    case 'cancellation':
      return { kind: 'cancellation', detail: '', signers: [named(act)] };
    case 'terms':
      return {
        kind: 'amendment',
        detail: `number ${act.chain.length}`,
        signers: act.chain.at(-1)?.signatures.map(named) ?? [],
      };
    case undefined:
      return undefined;
  }
}

export function describeSigned({ kind, detail, signers }: Signed): string {
  const names = signers.map(({ key, name, party, approved }) => {
    const who = name ? `${name} of ${party} (${key})` : key;
    return approved === false ? `${who} (against)` : who;
  });
  return `${[kind, detail].filter(Boolean).join(' ')}, signed by ${names.join(', ') || 'nobody'}`;
}
