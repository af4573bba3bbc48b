// A customer names its webhook, and the vendor's machine dials it. So the vendor says where that may be.
import { Resolver as Dns } from 'node:dns/promises';
import { BlockList, isIP } from 'node:net';
import { FreeholdError } from '../../core/node/errors.ts';
import { hostOf, mayDial, type Network } from '../../core/node/network.ts';

export type Resolver = (host: string) => Promise<string[]>;
type Subnet = [address: string, prefix: number, family: 'ipv4' | 'ipv6'];

/** Not the system's resolver, whose few threads one customer's slow name server could keep from all the others. */
export function dnsResolver(dns = new Dns({ timeout: 2000, tries: 2 })): Resolver {
  return async (host) => {
    if (host === 'localhost') return ['127.0.0.1'];
    const answers = await Promise.allSettled([dns.resolve4(host), dns.resolve6(host)]);
    return answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []));
  };
}

/** An address alone is a network of one. */
export function parseSubnet(text: string): Subnet | undefined {
  const [, address = '', prefix] = /^([\da-f:.]+)(?:\/(\d{1,3}))?$/i.exec(text) ?? [];
  const bits = { 4: 32, 6: 128 }[isIP(address)];
  if (!bits || Number(prefix ?? bits) > bits) return undefined;
  return [address, Number(prefix ?? bits), bits === 32 ? 'ipv4' : 'ipv6'];
}

function listOf(subnets: string[]): BlockList {
  const list = new BlockList();
  for (const subnet of subnets.map(parseSubnet)) if (subnet) list.addSubnet(...subnet);
  return list;
}

// From IANA's registries of special-purpose addresses. The IPv6 ones include those that embed an IPv4 address.
const SPECIAL = listOf(
  `0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24
   192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3
   2001::/23 2001:db8::/32 2002::/16 3fff::/20`.split(/\s+/),
);
const GLOBAL_UNICAST = listOf(['2000::/3']);

export class WebhookTargets {
  readonly #network: Network;
  readonly #listed: BlockList;
  readonly #allowsPublic: boolean;
  readonly #allowsAny: boolean;
  readonly #resolve: Resolver;

  constructor(network: Network, networks: string[], resolve: Resolver) {
    this.#network = network;
    this.#listed = listOf(networks);
    this.#allowsPublic = networks.includes('public');
    this.#allowsAny = networks.length > 0;
    this.#resolve = resolve;
  }

  allows(address: string): boolean {
    if (!mayDial(this.#network, address)) return false;
    const family = isIP(address) === 4 ? 'ipv4' : 'ipv6';
    const isPublic =
      !SPECIAL.check(address, family) && (family === 'ipv4' || GLOBAL_UNICAST.check(address, family));
    return this.#listed.check(address, family) || (this.#allowsPublic && isPublic);
  }

  /**
   * Resolved for each call and once only, so the address that passed is the one that is dialled. The refusal reaches
   * the customer, and so does not say what the name resolved to, or whether it did.
   */
  async addressOf(url: URL): Promise<string> {
    if (!this.#allowsAny) throw new FreeholdError('UNAUTHORIZED', 'This service calls no webhooks.');
    const host = hostOf(url);
    const addresses = isIP(host) ? [host] : await this.#resolve(host).catch((): string[] => []);
    const allowed = addresses.find((address) => this.allows(address));
    if (allowed) return allowed;
    throw new FreeholdError(
      'UNAUTHORIZED',
      `${host} has no address at which this service may call a webhook.`,
    );
  }
}
