// Machines as network namespaces, which have no route to anything but each other.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import type { Server, Socket } from 'node:net';
import { Agent, getGlobalDispatcher, setGlobalDispatcher } from 'undici';
import { afterAll, onTestFinished } from 'vitest';
import { Served } from './served.ts';
import { type LaunchOptions, MAIN, Terminal } from './terminal.ts';

/** They need root. CI has it, and must not pass without them. */
export const lacksNamespaces = process.getuid?.() !== 0 && !process.env.CI;

const ip = (...args: string[]) => void execFileSync('ip', args);

export class Machine {
  readonly name: string;
  readonly namespace: string;
  address = '127.0.0.1';
  readonly #site: Site;
  #door: ChildProcess | undefined;
  readonly #asked = new Map<number, PromiseWithResolvers<any>>();
  #lastAsked = 0;

  constructor(site: Site, name: string) {
    this.#site = site;
    this.name = name;
    this.namespace = `${site.prefix}-${name}`;
    ip('netns', 'add', this.namespace);
    this.ip('link', 'set', 'lo', 'up');
  }

  /** What goes before a command to run it here, with the site's names in /etc/hosts. */
  get under() {
    const withNames = ['sh', '-c', 'mount --bind "$0" /etc/hosts && exec "$@"', this.#site.hosts];
    return ['ip', 'netns', 'exec', this.namespace, ...withNames];
  }

  ip(...args: string[]) {
    ip('-n', this.namespace, ...args);
  }

  /** Replaces its firewall. */
  nft(rules = '') {
    execFileSync('ip', ['netns', 'exec', this.namespace, 'nft', '-f', '-'], {
      input: `flush ruleset\n${rules}\n`,
    });
  }

  /** Drops everything to and from these. */
  cutFrom(...others: Machine[]) {
    const addresses = others.map(({ address }) => address).join();
    this.nft(`table ip cut {
      chain in { type filter hook input priority 0; ip saddr { ${addresses} } drop; }
      chain out { type filter hook output priority 0; ip daddr { ${addresses} } drop; }
    }`);
  }

  launch(command: string[], options?: LaunchOptions) {
    return this.#site.shell.launch([...this.under, ...command], options);
  }

  /** Runs `freehold` on this machine's own data directory. */
  freehold(args: string[], options: LaunchOptions = {}) {
    const env = { FREEHOLD_DATA: this.#site.shell.path(this.name), ...options.env };
    return this.launch([process.execPath, MAIN, ...args], { ...options, env });
  }

  async serve(args: string[], options?: LaunchOptions) {
    const launched = this.freehold([...args, '--json'], options);
    await launched.prints(/\n/);
    return this.reached(new Served(launched));
  }

  reached(served: Served) {
    return Object.assign(served, { url: served.url.replace('127.0.0.1', this.address) });
  }

  open(kind: 'connect', host: string, port: number): Promise<Socket>;
  open(kind: 'listen', host: string, port: number): Promise<Server>;
  open(kind: string, host: string, port: number) {
    const [command, ...args] = [...this.under, process.execPath, `${import.meta.dirname}/netns-door.mjs`];
    this.#door ??= spawn(command!, args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] }).on(
      'message',
      ({ id, code }: any, handle) => {
        if (handle) this.#asked.get(id)!.resolve(handle);
        else this.#asked.get(id)!.reject(Object.assign(new Error(code), { code }));
        this.#asked.delete(id);
      },
    );
    const id = ++this.#lastAsked;
    this.#asked.set(id, Promise.withResolvers());
    this.#door.send({ id, kind, host, port });
    return this.#asked.get(id)!.promise;
  }

  remove() {
    this.#door?.kill();
    ip('netns', 'del', this.namespace);
  }
}

/** One segment, 10.77.0.0/24, and whatever is behind its routers. */
export class Site {
  readonly prefix = `freehold-${randomBytes(3).toString('hex')}`;
  readonly shell = new Terminal({ '../hosts': '127.0.0.1 localhost\n' });
  readonly hosts = this.shell.path('../hosts');
  readonly #machines: Machine[] = [];
  readonly #dispatcher = getGlobalDispatcher();
  #hub: Machine | undefined;

  /** A machine with no link. */
  island(name: string) {
    return this.#machines[this.#machines.push(new Machine(this, name)) - 1]!;
  }

  machine(name: string, ...aliases: string[]) {
    const hub = (this.#hub ??= this.#makeHub());
    const machine = this.island(name);
    const number = this.#machines.length;
    this.#wire(hub, `port${number}`, machine, `10.77.0.${number}`);
    hub.ip('link', 'set', `port${number}`, 'master', 'hub');
    appendFileSync(this.hosts, `${machine.address} ${[name, ...aliases].join(' ')}\n`);
    return machine;
  }

  /** A `symmetric` router gives each destination another port, so that no hole can be punched between two. */
  behindNat(name: string, kind: 'cone' | 'symmetric') {
    const router = this.machine(`${name}-router`);
    const machine = this.island(name);
    const lan = `192.168.${this.#machines.length}`;
    this.#wire(router, 'lan', machine, `${lan}.2`);
    router.ip('address', 'add', `${lan}.1/24`, 'dev', 'lan');
    machine.ip('route', 'add', 'default', 'via', `${lan}.1`);
    ip('netns', 'exec', router.namespace, 'sh', '-c', 'echo 1 > /proc/sys/net/ipv4/ip_forward');
    router.nft(`table ip router {
      chain out { type nat hook postrouting priority 100; oifname "eth0" masquerade ${kind === 'cone' ? '' : 'fully-random'}; }
      chain in { type filter hook input priority 0; iifname "eth0" drop; }
      chain through { type filter hook forward priority 0; iifname "eth0" ct state new drop; }
    }`);
    return machine;
  }

  /** From now on the test's own `fetch` starts at this machine. */
  fetchFrom(machine: Machine) {
    const connect = ({ hostname, port }: any, done: any) =>
      void machine.open('connect', hostname, Number(port)).then((socket) => done(null, socket), done);
    setGlobalDispatcher(new Agent({ connect }));
  }

  async close() {
    setGlobalDispatcher(this.#dispatcher);
    await this.shell.close();
    for (const machine of this.#machines) machine.remove();
  }

  #makeHub() {
    const hub = this.island('hub');
    hub.ip('link', 'add', 'name', 'hub', 'up', 'type', 'bridge');
    return hub;
  }

  #wire(from: Machine, port: string, to: Machine, address: string) {
    from.ip('link', 'add', 'name', port, 'up', 'type', 'veth', 'peer', 'name', 'eth0', 'netns', to.namespace);
    to.ip('address', 'add', `${address}/24`, 'dev', 'eth0');
    to.ip('link', 'set', 'eth0', 'up');
    to.address = address;
  }
}

/** Lasts as long as the test. */
export function site() {
  const made = new Site();
  onTestFinished(() => made.close());
  return made;
}

/** Lasts as long as the file. */
export function sharedSite() {
  const made = new Site();
  afterAll(() => made.close());
  return made;
}
