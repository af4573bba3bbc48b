import { EventEmitter } from 'node:events';
import websocket from '@fastify/websocket';
import type { FastifyInstance } from 'fastify';
import { systemClock } from '../../node/clock.ts';
import { FreeholdError } from '../../node/errors.ts';
import { KeyedLock } from '../../node/keyed-lock.ts';
import type { PeerId } from '../../node/peers.ts';
import { MAX_WEB_MESSAGE_BYTES, type WebLinkParts, WebLinks } from '../../node/swarm/web-links.ts';
import { sameBytes, toHex } from '../../protocol/bytes.ts';
import type { Infer } from '../../protocol/codec.ts';
import {
  type Engagement,
  type SignedEngagement,
  type VendorRole,
  verifyEngagement,
} from '../../protocol/engagement.ts';
import { type Call, Exchange, INTRODUCE, MAX_REFUSAL_LENGTH, ROSTERS, VENDOR_LINK_PATH } from './calls.ts';
import { Customer } from './customer.ts';

const MAX_CUSTOMERS = 4096;
const REVIEW_MS = 1000;

export interface CustomerParts extends WebLinkParts {
  role: VendorRole;
  /** The vendor's policy. Throws a coded error to turn an engagement down, which its circle is told. */
  admit(engagement: Engagement, customer: Customer): Promise<void> | void;
}

export interface Caller {
  peer: PeerId;
  customer: Customer;
}

export interface Visitor {
  peer: PeerId;
  trust(): void;
}

/** The circles that a vendor serves. Anyone may dial it, and is heard once it has shown a roster and an engagement. */
export class Customers extends EventEmitter<{ arrival: [Customer]; departure: [Customer] }> {
  readonly #parts: CustomerParts;
  readonly #links: WebLinks;
  readonly #exchange: Exchange;
  readonly #byCircle = new Map<string, Customer>();
  readonly #byMember = new Map<PeerId, Customer>();
  readonly #introductions = new KeyedLock();
  readonly #review = setInterval(() => this.all.forEach((each) => this.#partIfOver(each)), REVIEW_MS).unref();

  constructor(parts: CustomerParts) {
    super();
    this.#parts = parts;
    this.#links = new WebLinks(parts);
    this.#exchange = new Exchange(this.#links, systemClock, {
      count: (peer) => this.#byMember.get(peer)?.rosters.length ?? 0,
      catchUp: async (peer, method) => {
        const customer = this.#byMember.get(peer);
        if (!customer || method === ROSTERS.method || method === INTRODUCE.method) return;
        customer.adopt(await customer.ask(peer, ROSTERS, {}, { isAlone: true }));
      },
    });
    this.#exchange.serve(
      INTRODUCE,
      (peer) => peer,
      (shown, peer) => this.#introductions.run(toHex(shown.circle), () => this.#meet(peer, shown)),
    );
    this.serve(ROSTERS, (_, { customer }) => customer.rosters);
    this.#links.onChange((peer) => this.#unlink(peer));
  }

  get all(): Customer[] {
    return [...this.#byCircle.values()];
  }

  /** By the circle's id, in hex. */
  get(circle: string): Customer | undefined {
    return this.#byCircle.get(circle);
  }

  async listenOn(server: FastifyInstance): Promise<void> {
    if (!server.hasDecorator('websocketServer'))
      await server.register(websocket, { options: { maxPayload: MAX_WEB_MESSAGE_BYTES } });
    server.get(VENDOR_LINK_PATH, { websocket: true }, (socket) => this.#links.receive(socket));
  }

  serve<Q, A>(call: Call<Q, A>, handler: (request: Q, from: Caller) => Promise<A> | A): void {
    const identify = (peer: PeerId): Caller => {
      const customer = this.#byMember.get(peer);
      if (customer) return { peer, customer };
      throw new FreeholdError('NOT_A_MEMBER', 'This vendor does not serve that circle.');
    };
    this.#exchange.serve(call, identify, handler);
  }

  /** For a caller that is in no circle. It has a stranger's time and bytes, until the handler trusts it. */
  serveVisitors<Q, A>(call: Call<Q, A>, handler: (request: Q, from: Visitor) => Promise<A> | A): void {
    this.#exchange.serve(call, (peer) => ({ peer, trust: () => this.#links.trust(peer) }), handler);
  }

  close(): Promise<void> {
    clearInterval(this.#review);
    return this.#links.close();
  }

  async #meet(peer: PeerId, shown: Infer<typeof INTRODUCE.request>): Promise<Infer<typeof INTRODUCE.answer>> {
    const known = this.#byCircle.get(toHex(shown.circle));
    const customer = known ?? new Customer(shown.circle, this.#exchange, systemClock);
    customer.adopt(shown.rosters);
    if (!customer.member(peer) || (this.#byMember.get(peer) ?? customer) !== customer)
      throw new FreeholdError('NOT_A_MEMBER', 'A node introduces only the circle that it is in.');

    const refusals = [];
    for (const each of shown.engagements.filter((engagement) => customer.isNews(engagement))) {
      verifyEngagement(each, customer.roster);
      try {
        await this.#consider(each, customer, known === undefined);
      } catch (error) {
        const reason = FreeholdError.from(error).message.slice(0, MAX_REFUSAL_LENGTH).toWellFormed();
        refusals.push({ name: each.engagement.name, reason });
      }
    }
    if (customer.engagements.length > 0 && this.#links.isConnected(peer)) this.#link(peer, customer);
    else this.#partIfOver(customer);
    return refusals;
  }

  async #consider(shown: SignedEngagement, customer: Customer, isNew: boolean): Promise<void> {
    const { role, keyPair } = this.#parts;
    const { engagement } = shown;
    if (engagement.role !== role) throw new FreeholdError('REQUEST_INVALID', `This node is a ${role}.`);
    if (engagement.vendor && !sameBytes(engagement.vendor, keyPair.publicKey))
      throw new FreeholdError('REQUEST_INVALID', 'The engagement names another key.');
    // A contract is ended by notice, so a custodian is asked about an engagement that would end one too.
    if (engagement.expiresAtMs > systemClock.wallMs() || role === 'blindpeer') {
      if (isNew && this.#byCircle.size >= MAX_CUSTOMERS)
        throw new FreeholdError('LIMIT_EXCEEDED', `A vendor serves at most ${MAX_CUSTOMERS} circles.`);
      await this.#parts.admit(engagement, customer);
    }
    customer.keep(shown);
  }

  #link(peer: PeerId, customer: Customer): void {
    const isNew = this.#byCircle.get(toHex(customer.id)) !== customer;
    this.#byCircle.set(toHex(customer.id), customer);
    this.#byMember.set(peer, customer);
    customer.linked.add(peer);
    this.#links.trust(peer);
    if (isNew) this.emit('arrival', customer);
    customer.emit('change');
  }

  #unlink(peer: PeerId): void {
    const customer = this.#byMember.get(peer);
    this.#byMember.delete(peer);
    if (customer?.linked.delete(peer)) customer.emit('change');
  }

  #partIfOver(customer: Customer): void {
    if (customer.engagements.length > 0 || this.#byCircle.get(toHex(customer.id)) !== customer) return;
    this.#byCircle.delete(toHex(customer.id));
    for (const peer of [...customer.linked]) this.#unlink(peer);
    this.emit('departure', customer);
  }
}
