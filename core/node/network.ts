import { lookup } from 'node:dns/promises';
import { type AddressInfo, BlockList, isIP, type LookupFunction } from 'node:net';
import { z } from 'zod';
import { codeOf, FreeholdError, messageOf } from './errors.ts';

export const network = z.enum(['private', 'public']).default('private');
export type Network = z.infer<typeof network>;

export const MAX_BOOTSTRAP_NODES = 16;

export interface HostPort {
  host: string;
  port: number;
}

const PRIVATE = new BlockList();
PRIVATE.addSubnet('127.0.0.0', 8);
PRIVATE.addSubnet('10.0.0.0', 8);
PRIVATE.addSubnet('172.16.0.0', 12);
PRIVATE.addSubnet('192.168.0.0', 16);
PRIVATE.addAddress('::1', 'ipv6');
PRIVATE.addSubnet('fc00::', 7, 'ipv6');

/** Undefined unless the text is `host:port` or `[IPv6]:port`. */
export function parseHostPort(text: string): HostPort | undefined {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]{1,253})):(\d{1,5})$/i.exec(text) ?? [];
  const host = bracketed ?? plain;
  return host && Number(port) >= 1 && Number(port) <= 65_535 ? { host, port: Number(port) } : undefined;
}

export function formatHostPort({ host, port }: HostPort): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** Peers name other peers, so on a private network every address is checked, whoever supplied it. */
export function mayDial(reach: Network, address: string): boolean {
  const family = isIP(address);
  return family !== 0 && (reach === 'public' || PRIVATE.check(address, family === 4 ? 'ipv4' : 'ipv6'));
}

/** The address to dial for a host. It is resolved once, so the one that was checked is the one used. */
export async function addressToDial(reach: Network, host: string): Promise<string> {
  const unknown = (): Promise<never> =>
    Promise.reject(new FreeholdError('CONFIG_INVALID', `The name ${host} does not resolve.`));
  const address = isIP(host) ? host : (await lookup(host, { verbatim: false }).catch(unknown)).address;
  if (mayDial(reach, address)) return address;
  throw new FreeholdError(
    'CONFIG_INVALID',
    `${host} is outside the private network. To reach it, set network = "public".`,
  );
}

/** A URL's host, as a resolver takes it. */
export const hostOf = ({ hostname }: URL): string => hostname.replace(/^\[|\]$/g, '');

/** For a URL that is kept for later. A name that does not resolve today is checked whenever it is dialled. */
export async function assertMayDial(reach: Network, url: string): Promise<void> {
  const host = hostOf(new URL(url));
  if (reach === 'private' && (isIP(host) || (await lookup(host).catch(() => undefined))))
    await addressToDial(reach, host);
}

/** For a socket's options: it dials the address that was checked, and TLS still verifies the name. */
export function lookupAs(address: string): LookupFunction {
  const family = isIP(address);
  return (_host, { all }, done) => (all ? done(null, [{ address, family }]) : done(null, address, family));
}

/** Undefined unless the text is an HTTP or HTTPS URL with nothing after its port. */
export function parseOrigin(text: string): string | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/` ? url.origin : undefined;
}

/** Where a process on this machine finds a server that is bound to `address`. */
export function reachableAt({ address, port }: AddressInfo): HostPort {
  return { host: address === '0.0.0.0' || address === '::' ? '127.0.0.1' : address, port };
}

export function cannotListen(error: unknown, host: string, port: number): FreeholdError {
  return codeOf(error) === 'EADDRINUSE'
    ? new FreeholdError(
        'PORT_TAKEN',
        `Port ${port} on ${host} is taken. Choose another, or 0 for any free port.`,
      )
    : new FreeholdError('LISTEN_FAILED', `Cannot listen on port ${port} of ${host}: ${messageOf(error)}.`);
}

/** An address in a config. */
export const hostPort = z.string().transform((text, context): HostPort => {
  const parsed = parseHostPort(text);
  if (!parsed) context.addIssue('Write an address as host:port');
  return parsed ?? z.NEVER;
});

/** A relay in a config: `KEY@host:port`, or the key alone for one that the DHT finds. */
export const relayAddress = z
  .string()
  .transform((text, context): { key: string; at: HostPort | undefined } => {
    const [, key, place] = /^([0-9a-f]{64})(?:@(.+))?$/i.exec(text) ?? [];
    const at = place === undefined ? undefined : parseHostPort(place);
    if (key && (at || place === undefined)) return { key: key.toLowerCase(), at };
    context.addIssue('Write a relay as KEY@host:port, as `freehold relay` prints it');
    return z.NEVER;
  });
export type RelayAddress = z.infer<typeof relayAddress>;
