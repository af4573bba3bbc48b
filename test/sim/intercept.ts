// Where the simulator reaches into what it runs: for randomness, for speed, and to see what witnesses sign.
import crypto from 'hypercore-crypto';
import sodium from 'sodium-native';
import { padded } from '../../core/journal/disk.ts';
import { sameBytes, toHex } from '../../core/protocol/bytes.ts';
import { ACKNOWLEDGMENT, type Acknowledgment } from '../../core/protocol/coordination-events.ts';
import { type Dossier, tenureIn } from '../../core/protocol/dossier.ts';
import { type EpochId, FINAL, sameEpoch, type Succession } from '../../core/protocol/epoch.ts';
import { coreKeyOf } from '../../core/protocol/head.ts';
import type { Standing } from '../../core/protocol/reducer.ts';
import { ROSTER, type Roster } from '../../core/protocol/roster.ts';
import { SEAL, type Seal } from '../../core/protocol/seal-rule.ts';
import type { KeyPair, Statement } from '../../core/protocol/signature.ts';
import { startsWith } from './core.ts';
import type { Machine } from './machine.ts';
import type { World } from './world.ts';

/** Returns the function that undoes it all. */
export function intercept(world: World) {
  const undo: (() => void)[] = [];
  function replace<T, K extends keyof T>(object: T, key: K, wrap: (original: T[K]) => T[K]) {
    const original = object[key];
    object[key] = wrap(original);
    undo.push(() => (object[key] = original));
  }
  function watch<T>(statement: Statement<T>, check: (witness: Machine, value: T) => void) {
    replace(statement, 'sign', (sign) => (value: T, keyPair: KeyPair) => {
      const signer = world.machines.find(({ process }) => process?.circle?.keyPair === keyPair);
      if (signer) check(signer, value);
      return sign(value, keyPair);
    });
  }

  replace(sodium, 'randombytes_buf', () => (target) => target.set(world.chance.bytes(target.length)));

  // Refusals are frequent, and their stacks are dear.
  if (!world.isTraced) replace(Error, 'stackTraceLimit', () => 0);

  // A signature that was made here needs no arithmetic to verify. Any other gets it.
  const made = new Map<string, { message: Uint8Array; publicKey: Uint8Array }>();
  replace(crypto, 'sign', (sign) => (message, secretKey) => {
    const signature = sign(message, secretKey);
    made.set(toHex(signature), { message, publicKey: secretKey.subarray(32) });
    return signature;
  });
  replace(crypto, 'verify', (verify) => (message, signature, publicKey) => {
    const known = made.get(toHex(signature));
    const isKnown = known && sameBytes(known.message, message) && sameBytes(known.publicKey, publicKey);
    return isKnown || verify(message, signature, publicKey);
  });

  watch(ACKNOWLEDGMENT, checkAcknowledgment);
  watch(SEAL, checkSeal);
  watch(FINAL, checkFinal);
  watch(ROSTER, checkRoster);
  return () => undo.forEach((restore) => restore());
}

/** Whether a crash now would leave the witness bound by its vote, or beyond the epoch altogether. */
function remembers(witness: Machine, epoch: EpochId, vote: (stored: Dossier) => boolean) {
  const stored = witness.dossierOf(epoch.runId);
  if (!stored) return false;
  const { id } = tenureIn(stored);
  return id.epoch > epoch.epoch || (sameEpoch(id, epoch) && vote(stored));
}

function checkAcknowledgment(witness: Machine, acknowledgment: Acknowledgment) {
  const { world } = witness;
  const { epoch, cut } = acknowledgment;
  const linesAt = (head: typeof cut | Seal['heads'][number]) => world.oracle.linesAt(cut.coreKey, head);
  const hasHead = ({ tracks }: Dossier) =>
    tracks.some(
      ({ head }) => sameBytes(coreKeyOf(head.signer), cut.coreKey) && startsWith(linesAt(head), linesAt(cut)),
    );
  if (!remembers(witness, epoch, hasHead))
    world.fail(`${witness.name} acknowledged a head before storing it`);
  const { witnesses } = witness.process!.circle!;
  if (!witnesses.includes(witness.id)) world.fail(`${witness.name} voted under a set that it is not in`);
  world.oracle.voted(witness, acknowledgment, witnesses.length);
}

function checkSeal(witness: Machine, { epoch }: Seal) {
  if (!remembers(witness, epoch, ({ sealed }) => sealed !== null))
    witness.world.fail(`${witness.name} signed a seal before storing it`);
}

function checkFinal(witness: Machine, { succession }: { succession: Succession }) {
  const { runId, epoch } = succession.closes;
  const stored: Standing | undefined = witness.drive.durable('final/standings').get(runId)?.value;
  if ((stored?.last?.closes.epoch ?? -1) < epoch)
    witness.world.fail(`${witness.name} called a succession final before storing it`);
  witness.world.oracle.closed(succession);
}

function checkRoster({ role, drive, name, world }: Machine, { version }: Roster) {
  if (role === 'witness' && !drive.durable('final/rosters').has(padded(version)))
    world.fail(`${name} endorsed a roster before storing it`);
}
