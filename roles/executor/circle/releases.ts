import type { Circle } from '../../../core/coordination/circle.ts';
import type { Follower } from '../../../core/coordination/follower.ts';
import type { Release } from '../../../core/coordination/messages.ts';
import { box, unbox } from '../../../core/keys/cipher.ts';
import type { Party } from '../../../core/keys/party.ts';
import type { PeerId } from '../../../core/node/peers.ts';
import { sameBytes } from '../../../core/protocol/bytes.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import { codeOfDeployment, deployment, type Deployment, type Deployments } from '../deployments.ts';
import type { Publishers } from '../publishers.ts';
import type { Hosts } from '../queue/hosts.ts';

/** Each member fetches the bundle before it answers. */
const PUBLISH_DEADLINE_MS = 60_000;
const EXECUTORS_DEADLINE_MS = 10_000;
const REVIEW_MS = 500;
const CATCH_UP_MS = 5000;

export interface ReleaseParts {
  circle: Circle;
  deployments: Deployments;
  hosts: Hosts;
  party: Party;
  publishers: Publishers;
}

/** Makes one bundle current across a party. The latest deployment wins. */
export class Releases {
  readonly #parts: ReleaseParts;
  #follower: Follower | undefined;
  #refusedAtMs = 0;

  constructor(parts: ReleaseParts) {
    this.#parts = parts;
  }

  start(follower: Follower): void {
    const { circle, deployments } = this.#parts;
    this.#follower = follower;
    circle.serve('publish', (release, from) => this.take(release, from).then(() => ({})));
    circle.on('change', () => this.#warmUp());
    this.#warmUp();
    // A bundle that was deployed in a circle of one reaches the witnesses when there are some.
    circle.repeatUntilDone('Publishing the current bundle', REVIEW_MS, async () => {
      if (circle.witnesses.length === 0 || !circle.hasQuorum) return false;
      if (deployments.current) await this.publish(deployments.current);
      return true;
    });
  }

  /** The last that this executor has taken or refused. */
  get latest(): Pick<Release, 'party' | 'atMs'> {
    const { party, deployments } = this.#parts;
    return { party: party.name, atMs: Math.max(deployments.current?.atMs ?? 0, this.#refusedAtMs) };
  }

  /** An executor that has just joined asks before it says that there is none. */
  async current(): Promise<Deployment | undefined> {
    const { circle, deployments } = this.#parts;
    if (!deployments.current && circle.witnesses.length > 0) await this.#follower?.catchUp(CATCH_UP_MS);
    return deployments.current;
  }

  async publish(next: Deployment): Promise<void> {
    const { circle, party } = this.#parts;
    if (circle.witnesses.length === 0) return;
    const { atMs, infohash } = next;
    const release = {
      party: party.name,
      atMs,
      infohash,
      sealed: box(encode(deployment, next), party.releaseKey, infohash),
    };
    await circle.poll('publish', release, { deadlineMs: PUBLISH_DEADLINE_MS, isAlone: true });
    // They would learn of it from the witnesses, but a run may be started at any of them right away.
    const others = circle
      .membersIn('executor')
      .filter((peer) => peer !== circle.self && circle.member(peer)?.party === party.name);
    const options = { deadlineMs: EXECUTORS_DEADLINE_MS, isAlone: true };
    await Promise.allSettled(others.map((peer) => circle.ask(peer, 'publish', release, options)));
  }

  async take({ atMs, infohash, sealed }: Release, from: PeerId): Promise<void> {
    const { circle, deployments, party, publishers } = this.#parts;
    const shown = decode(deployment, unbox(sealed, party.releaseKey, infohash));
    if (shown.atMs !== atMs || !sameBytes(shown.infohash, infohash))
      return circle.peers.dropped(from, 'SIGNATURE_INVALID');
    if (!publishers.trusts(shown)) {
      const fields = { code: 'PUBLISHER_UNTRUSTED', publisher: circle.nameOf(shown.publication.by.signer) };
      if (atMs > this.#refusedAtMs)
        circle.log.warn(fields, 'A bundle was not taken: its publisher is not in executor.publishers.');
      return void (this.#refusedAtMs = Math.max(this.#refusedAtMs, atMs));
    }
    await deployments.adopt(shown, from);
    this.#warmUp();
  }

  /** A standby keeps the current bundle loaded, so that a takeover does not wait for that. */
  #warmUp(): void {
    const { circle, deployments, hosts } = this.#parts;
    const { current } = deployments;
    if (!current || circle.isClosed || circle.membersIn('executor').length < 2) return;
    hosts
      .prepare(codeOfDeployment(current))
      .catch((error: unknown) => circle.note('Loading the current bundle', error));
  }
}
