import { pause } from '../node/clock.ts';
import type { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { Rounds } from '../node/rounds.ts';
import { sameBytes, toHex } from '../protocol/bytes.ts';
import {
  charterIn,
  type Credentials,
  type Dossier,
  ENDING,
  type Ending,
  NEXT_TIMER,
  tenureIn,
  WARRANT,
} from '../protocol/dossier.ts';
import { coreKeyOf } from '../protocol/head.ts';
import type { AckLevel } from '../protocol/manifest.ts';
import type { Timer } from '../protocol/timer.ts';
import type { Circle } from './circle.ts';
import { type Custodians, Dispatch, type DispatchOptions, type Outgoing } from './dispatch.ts';
import { finalize } from './finality.ts';
import { isSameTenure } from './holder.ts';
import type { Receipt } from './messages.ts';

const FINALITY_RETRY_MS = 250;

export interface LeadParts {
  custodians?: Custodians | undefined;
  base: DispatchOptions['base'];
  /** A witness would not vote, and shows why. */
  onRefusal(theirs: Dossier, from: PeerId): void;
  /** A witness knows of blocks or a closure of this epoch that its writer does not, as when a disk has gone back in time. */
  onAmnesia(): void;
  onClose(): void;
}

/** The writer's side of one epoch: gets what is on its disk to each level of durability. */
export class Lead {
  readonly #circle: Circle;
  readonly #dispatch: Dispatch;
  readonly #parts: LeadParts;
  readonly #warrants = new Map<string, Uint8Array | null>();
  /** How much of each core is under a final certificate. */
  readonly #finalized = new Map<string, number>();
  readonly #finalizing = new Rounds(() => this.#finalize());
  #closedBy: FreeholdError | undefined;

  constructor(circle: Circle, credentials: Credentials, parts: LeadParts) {
    this.#circle = circle;
    this.#parts = parts;
    const onReceipt = (receipt: Receipt, from: PeerId, blocks: number): void => {
      if (receipt.type === 'taken' && receipt.blocks > blocks) parts.onAmnesia();
      if (receipt.type !== 'refused') return;
      const { reason, dossier } = receipt;
      // A witness that came after a closure has no seal to show for it, and its successor may have told no one.
      const isClosedUnseen =
        reason === 'sealed' && !dossier.sealed && !dossier.abstains && isSameTenure(dossier, credentials);
      if (reason === 'conflict' || isClosedUnseen) parts.onAmnesia();
      parts.onRefusal(dossier, from);
    };
    this.#dispatch = new Dispatch(circle, {
      credentials,
      wantsVote: true,
      base: parts.base,
      reach(of) {
        const { ack, availability } = charterIn(of).policy;
        const isCounted = ack.type === 'replicas';
        return {
          standbys: isCounted || availability === 'mutual-stake',
          custodians: isCounted || availability === 'contracted',
        };
      },
      custodians: parts.custodians,
      onReceipt,
      onOutrun: () => parts.onAmnesia(),
    });
  }

  /** Whether enough witnesses have everything for a successor to find it. */
  get isCertified(): boolean {
    return this.#circle.witnesses.length > 0 && this.#dispatch.has('threshold');
  }

  /** Call once the core is on disk up to its `length`. The blocks before `from` were there when it was opened. */
  stored(core: Omit<Outgoing, 'warrant'>, from: number): void {
    const { signer } = core;
    const { id } = tenureIn(this.#dispatch.credentials);
    let warrant = this.#warrants.get(toHex(signer));
    if (warrant === undefined) {
      const isJournal = sameBytes(coreKeyOf(signer), id.coreKey);
      warrant = isJournal ? null : WARRANT.sign({ epoch: id, signer }, this.#circle.keyPair);
      this.#warrants.set(toHex(signer), warrant);
    }
    this.#dispatch.offer({ ...core, warrant }, from);
  }

  /** The run has ended within this many blocks of the journal, and needs no successor. */
  ended(length: number): Ending {
    const { id } = tenureIn(this.#dispatch.credentials);
    const ending = { length, signature: ENDING.sign({ epoch: id, length }, this.#circle.keyPair) };
    this.#dispatch.amend({ ending });
    return ending;
  }

  /** With this many blocks in the journal, the run's earliest timer is this one. */
  owes(length: number, timer: Timer | null): void {
    const { keyPair } = this.#circle;
    const next = { epoch: tenureIn(this.#dispatch.credentials).id, length, timer };
    const signature = NEXT_TIMER.sign(next, keyPair);
    this.#dispatch.amend({ timerNote: { next, signer: keyPair.publicKey, signature } });
  }

  rekeyed(keyring: Credentials['keyring']): void {
    this.#dispatch.amend({ credentials: { ...this.#dispatch.credentials, keyring } });
  }

  amended(amended: Credentials['amended']): void {
    this.#dispatch.amend({ credentials: { ...this.#dispatch.credentials, amended } });
  }

  /** Resolves once all that has been stored is durable at this level. It waits out any loss of quorum. */
  async reach(level: AckLevel): Promise<void> {
    if (this.#closedBy) throw this.#closedBy;
    if (level.type === 'replicas' && level.count > 0) return this.#dispatch.reach(level.count);
    // In a circle of one, this disk is all that there is.
    if (this.#circle.witnesses.length === 0) return;
    if (level.type === 'local' || level.type === 'replicas') return this.#dispatch.send();
    return level.type === 'survivable' ? this.#dispatch.reach('threshold') : this.#finalizing.request();
  }

  close(reason: FreeholdError): void {
    this.#closedBy ??= reason;
    this.#dispatch.close(reason);
    this.#parts.onClose();
  }

  async #finalize(): Promise<void> {
    const circle = this.#circle;
    const cores = this.#dispatch.cores.filter(
      ({ signer, length }) => length > (this.#finalized.get(toHex(signer)) ?? 0),
    );
    await this.#dispatch.reach('threshold');
    const finalizeCore = async (core: Outgoing): Promise<void> => {
      while (!this.#closedBy) {
        try {
          await finalize(circle, this.#dispatch.credentials, core);
          return void this.#finalized.set(toHex(core.signer), core.length);
        } catch (error) {
          circle.note('Finalizing a certificate', error);
        }
        await pause(circle.clock, FINALITY_RETRY_MS);
        // The witnesses may have changed, or one that is needed now may lack the blocks.
        this.#dispatch.amend({});
        await this.#dispatch.reach('threshold');
      }
      throw this.#closedBy;
    };
    await Promise.all(cores.map(finalizeCore));
  }
}
