import type { Archive } from '../journal/archive.ts';
import { FreeholdError } from '../node/errors.ts';
import type { PeerId } from '../node/peers.ts';
import { type Basis, isBasisFor } from '../protocol/basis.ts';
import { sameBytes } from '../protocol/bytes.ts';
import { charterIn, type Credentials, type Dossier, journalHeadIn, tenureIn } from '../protocol/dossier.ts';
import type { CertifiedSuccession } from '../protocol/epoch.ts';
import type { Policy } from '../protocol/manifest.ts';
import { ProtocolError } from '../protocol/protocol-error.ts';
import { ackThreshold } from '../protocol/roster.ts';
import type { Circle } from './circle.ts';
import type { Custodians } from './dispatch.ts';
import { finalize } from './finality.ts';
import { Follower, type Following } from './follower.ts';
import type { BlobHolder, Keeping } from './history/keeping.ts';
import { Holder, isSameTenure, serveArchive } from './holder.ts';
import { serveFirstAdmission } from './joining.ts';
import { Lead } from './lead.ts';
import { keepLookout, type Readiness } from './lookout.ts';
import { outgoingCopy, relay } from './relay.ts';
import type { Heir } from './succession.ts';
import { Takeovers } from './takeovers.ts';

const FOLLOW_MS = 250;
const LOOK_LINGER_MS = 250;
const HANDOFF_DEADLINE_MS = 30_000;

export interface StandbyParts extends Omit<Following, 'onRun'> {
  circle: Circle;
  archive: Archive;
  blobs: BlobHolder;
  keeping?: Keeping;
  heir: Heir;
  custodians?: Custodians;
  liveness: Policy['liveness'];
  readiness: Readiness;
  /** False once this executor cannot do its work, so that the others take it over. */
  isReady(): boolean;
  generation?(): number;
  /** A witness's view of an epoch that this node leads. It may show blocks that this disk has lost. */
  onOwnRun(theirs: Dossier): Promise<void>;
}

export const notLeader = (runId: string): FreeholdError =>
  new FreeholdError('NOT_LEADER', `${runId} is led by another executor, or is changing hands.`);

/** An executor's part in the circle: it leads some runs, follows all others, and succeeds to those that need it. */
export class Standby {
  readonly holder: Holder;
  readonly takeovers: Takeovers;
  readonly follower: Follower;
  readonly #parts: StandbyParts;
  /** The epochs that are open for writing here, by run. */
  readonly #writing = new Map<string, { credentials: Credentials; lead: Lead; fence(): void }>();
  #closedBy: FreeholdError | undefined;

  constructor(parts: StandbyParts) {
    const { circle, archive, blobs, heir } = parts;
    this.#parts = parts;
    this.holder = new Holder(circle, archive, blobs, parts.keeping);
    serveArchive(circle, archive);
    this.takeovers = new Takeovers({ circle, holder: this.holder, heir });
    this.follower = new Follower(circle, { ...parts, onRun: (theirs, from) => this.#follow(theirs, from) });
    archive.on('expired', (was) => this.#writing.get(was.signed.header.runId)?.fence());
    archive.on('change', (now) => {
      const writing = this.#writing.get(now.signed.header.runId);
      if (writing && (now.sealed || !isSameTenure(now, writing.credentials))) writing.fence();
    });
  }

  async start(): Promise<void> {
    const { circle, archive, heir, liveness, readiness } = this.#parts;
    const { holder, takeovers, follower } = this;
    serveFirstAdmission(circle);
    circle.serve('ping', () => ({
      isReady: this.#parts.isReady(),
      generation: this.#parts.generation?.() ?? null,
    }));
    circle.serve('hold', async (shipment, from) => {
      const receipt = await holder.take(shipment, from);
      await circle.disk.sync();
      return receipt;
    });
    circle.serve('takeOver', async ({ credentials, basis }) => {
      const { runId } = credentials.signed.header;
      // A run that has been given up stands still, and its seals will bring whatever is missing.
      const held = basis ? await archive.get(runId) : undefined;
      const dossier = held && isSameTenure(held, credentials) ? held : await this.refresh(runId);
      if (!dossier || !isSameTenure(dossier, credentials)) return dossier ?? credentials;
      if (!this.#parts.isReady() || !(await heir.canInherit(dossier)))
        throw new FreeholdError('NO_STANDBY', 'It cannot run this deployment.');
      if (!basis) return dossier;
      if (!isBasisFor(tenureIn(dossier), charterIn(dossier), basis, circle.roster))
        throw new ProtocolError('CERTIFICATE_INVALID', 'The basis is not one for this epoch.');
      await takeovers.pursue(dossier, basis);
      return (await archive.get(runId)) ?? dossier;
    });
    await takeovers.resume();
    follower.start(FOLLOW_MS);
    keepLookout({ circle, archive, follower, takeovers, liveness, readiness });
  }

  leads(dossier: Credentials): boolean {
    return sameBytes(tenureIn(dossier).executor, this.#parts.circle.keyPair.publicKey);
  }

  /**
   * Opens the writer's side of an epoch that this node leads. It is closed, and `onFenced` told, as soon as the
   * epoch is known to be sealed or over. After a restart, reach `survivable` before signing any new block.
   */
  lead(credentials: Credentials, onFenced: (reason: FreeholdError) => void): Lead {
    const { circle } = this.#parts;
    const { runId } = credentials.signed.header;
    const fence = (): void => {
      if (this.#writing.get(runId) !== writing) return;
      const reason = notLeader(runId);
      lead.close(reason);
      onFenced(reason);
    };
    const lead: Lead = new Lead(circle, credentials, {
      custodians: this.#parts.custodians,
      base: () => this.#parts.archive.baseOf(runId),
      onRefusal: (theirs, from) => void this.follower.show(theirs, from),
      onAmnesia: () => {
        fence();
        void this.succeedItself(credentials);
      },
      onClose: () => this.#writing.get(runId) === writing && this.#writing.delete(runId),
    });
    const writing = { credentials, lead, fence };
    this.#writing.set(runId, writing);
    if (this.#closedBy) lead.close(this.#closedBy);
    return lead;
  }

  /** For an epoch of its own that it must not extend. Never rejects. */
  async succeedItself(credentials: Credentials): Promise<void> {
    const basis = this.takeovers.handoffOf(credentials);
    const sealed = await this.holder
      .seal(credentials.signed.header.runId, basis)
      .catch((error: unknown) => this.#parts.circle.note('Sealing an epoch', error));
    if (sealed && isSameTenure(sealed, credentials)) await this.takeovers.pursue(sealed, basis);
  }

  /** Learns what a majority of witnesses know of a run. Undefined proves that its creation was never acknowledged. */
  async refresh(runId: string): Promise<Dossier | undefined> {
    const { circle, archive } = this.#parts;
    if (circle.witnesses.length > 0) {
      for (const [witness, theirs] of await circle.poll('look', runId))
        if (theirs?.signed.header.runId === runId) await this.follower.show(theirs, witness);
    }
    return archive.get(runId);
  }

  /** The first standby that could run it, after that one has caught up. */
  async findSuccessor(
    dossier: Dossier,
    among = this.takeovers.standbysFor(dossier),
  ): Promise<PeerId | undefined> {
    const { circle } = this.#parts;
    const request = { credentials: dossier, basis: null };
    for (const peer of among) {
      const agrees = circle.ask(peer, 'takeOver', request, {
        deadlineMs: HANDOFF_DEADLINE_MS,
        isAlone: true,
      });
      if (await agrees.catch((error: unknown) => circle.note('Offering a run', error))) return peer;
    }
    return undefined;
  }

  /** Call once nothing more will be written. If the successor fails, the epoch is sealed and goes to whoever can. */
  async handOver(dossier: Dossier, to: PeerId): Promise<void> {
    const { circle } = this.#parts;
    const { runId } = dossier.signed.header;
    const basis = this.takeovers.handoffOf(dossier);
    await this.holder.seal(runId, basis);
    await circle.disk.sync();
    const now = await circle.ask(
      to,
      'takeOver',
      { credentials: dossier, basis },
      { deadlineMs: HANDOFF_DEADLINE_MS, isAlone: true },
    );
    await circle.trusting(to, () => this.holder.admit(now));
  }

  past(dossier: Dossier): Promise<CertifiedSuccession[]> {
    return this.holder.past(dossier);
  }

  /** Ends every wait for the witnesses. */
  close(): void {
    this.#closedBy = new FreeholdError('SHUTTING_DOWN', 'The node is shutting down.');
    for (const writing of this.#writing.values()) writing.lead.close(this.#closedBy);
  }

  /** Another executor's run, once what is held of it here is durable and so may be shown. */
  async certify(runId: string): Promise<Dossier | undefined> {
    const { circle, archive } = this.#parts;
    const dossier = await this.refresh(runId);
    if (!dossier || dossier.sealed || this.leads(dossier)) return undefined;
    await relay(circle, archive, dossier, true);
    if (charterIn(dossier).policy.ack.type === 'finalized' && !dossier.ending)
      for (const track of dossier.tracks)
        await finalize(circle, dossier, outgoingCopy(archive.copies, track));
    return dossier;
  }

  async #follow(theirs: Dossier, from: PeerId): Promise<void> {
    const { holder } = this;
    const ours = await holder.admit(theirs);
    if (tenureIn(ours).id.epoch > tenureIn(theirs).id.epoch) {
      if (!this.leads(ours)) await holder.takeCheckpoint(theirs, from);
      return holder.completePast(ours);
    }
    if (!isSameTenure(ours, theirs)) return this.#settleRivals(ours, theirs);
    if (this.leads(ours)) await this.#parts.onOwnRun(theirs);
    else await holder.absorb(theirs, from);
    if (theirs.sealed) await this.#noteSeal(ours, theirs.sealed);
  }

  /**
   * A timeout that sealed a witness may have too few signatures for the circle as it has since grown. It closes
   * nothing then, but the seal stands: the leader must succeed itself, or be challenged afresh. So too after a
   * dismissal that a later amendment has undone.
   */
  async #noteSeal(ours: Dossier, basis: Basis): Promise<void> {
    const { runId } = ours.signed.header;
    for (const { roster } of this.#parts.circle.rosters.toReversed()) {
      if (await this.holder.seal(runId, basis, roster)) return;
      if (basis.type !== 'timeout') break;
    }
    if (basis.type === 'dismissal') return void (this.leads(ours) && this.succeedItself(ours));
    throw new ProtocolError('CERTIFICATE_INVALID', 'The seal has no basis.');
  }

  /** One run id was created at two executors. Unless one header has clearly won, a closure must choose. */
  async #settleRivals(ours: Dossier, theirs: Dossier): Promise<void> {
    const { circle } = this.#parts;
    const { runId } = ours.signed.header;
    const answers = [...(await circle.poll('look', runId, { lingerMs: LOOK_LINGER_MS }))];
    const backed = answers.flatMap(([witness, dossier]) =>
      dossier?.signed.header.runId === runId && (dossier.last || journalHeadIn(dossier))
        ? [{ witness, dossier }]
        : [],
    );
    const hasWon = ({ dossier }: (typeof backed)[number]): boolean =>
      dossier.last !== null ||
      backed.filter((other) => isSameTenure(other.dossier, dossier)).length >=
        ackThreshold(circle.witnesses.length, dossier.signed.header.policy.faultyWitnesses);
    const winner = backed.find(({ dossier }) => dossier.last) ?? backed.find(hasWon);
    if (winner && !isSameTenure(winner.dossier, ours)) {
      await this.holder.rebind(winner.dossier);
      return this.#follow(winner.dossier, winner.witness);
    }
    // The winner's leader closes its first epoch all the same, since only that frees a witness that backed the loser.
    if (backed.length === 0 || (winner && (winner.dossier.last || !this.leads(ours) || ours.ending))) return;
    void this.takeovers.inTurn(ours, { type: 'rivals', one: ours.signed, other: theirs.signed });
  }
}
