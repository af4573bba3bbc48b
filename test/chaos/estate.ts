// A whole circle with its vendors and its bank, each role on a machine and a disk of its own.
import { Site } from '../support/netns.ts';
import { until } from '../support/terminal.ts';
import { Bank, SECRET } from './bank.ts';
import { Host, PORT } from './host.ts';
import { Tap } from './tap.ts';

const MEMBERS = ['executor-1', 'executor-2', 'witness-1', 'witness-2', 'witness-3', 'indexer'];
const VENDORS = ['gateway', 'wake', 'blindpeer'];
const TAP_PORT = 7400;
const BANK_PORT = 9000;
export const MIN_FREE_MB = 32;

const upstream = (name: string, path: string, idempotency: string) => `
[gateway.upstreams.${name}]
url = "http://127.0.0.1:${BANK_PORT}"
credential = { header = "Authorization", env = "BANK_SECRET" }
allow = ["* ${path}"]
idempotency = "${idempotency}"`;

const configFor = (owner: string) => `min_free_mb = ${MIN_FREE_MB}
[swarm]
host = "0.0.0.0"
port = 49740
[executor]
checkpoint_delay_seconds = 10
[gateway]
owners = ["${owner}"]
revocations = "revoked.jsonl"
${upstream('cards', '/charges', 'none')}
${upstream('payouts', '/payouts', 'header')}`;

export class Estate {
  readonly site = new Site();
  readonly hosts: Host[];
  bank!: Bank;
  tap!: Tap;

  constructor(logs: string) {
    const env = { FREEHOLD_CONFIG: this.site.shell.path('chaos.toml'), BANK_SECRET: SECRET };
    this.hosts = [...MEMBERS, ...VENDORS].map((name) => new Host(this.site, name, env, logs));
  }

  all(role: string) {
    return this.hosts.filter((host) => host.role === role);
  }

  async form(bundle: Uint8Array) {
    const { site, hosts } = this;
    const [founder, gateway] = [hosts[0]!, this.all('gateway')[0]!];
    const office = site.machine('office');
    site.fetchFrom(office);
    const bootstrap = `${office.address}:49737`;
    const [owner] = await Promise.all([
      site.shell.run(['gateway', 'owner', '--data', 'owner', '--json']),
      office.freehold(['bootstrap', '--host', office.address, '--port', '49737', '--json']).prints(/\n/),
      ...hosts.map(({ volume }) => volume.format()),
    ]);
    site.shell.write({ 'chaos.toml': configFor(owner.json.did), 'revoked.jsonl': '' });
    const { machine } = gateway;
    this.tap = new Tap(await machine.open('listen', machine.address, TAP_PORT), () =>
      machine.open('connect', '127.0.0.1', PORT),
    );
    this.bank = new Bank(await machine.open('listen', '127.0.0.1', BANK_PORT), (mark) =>
      this.tap.sawAtBank(mark),
    );

    await founder.command('init', '--name', founder.name, '--bootstrap', bootstrap, '--liveness', 'lan');
    await Promise.all(
      hosts.map(async (host) => {
        if (host !== founder && MEMBERS.includes(host.name))
          await host.command(
            'join',
            (await founder.command('invite', host.role)).invite,
            '--name',
            host.name,
          );
        await host.start();
      }),
    );
    const { did } = await this.untilWhole();
    await until(async () => !(await founder.ask('/v1/deployments', bundle)).code);
    const terms = ['--to', did, '--gateway', `http://${machine.address}:${TAP_PORT}`, '--allow', '* /**'];
    const use = async (name: string) => {
      const { json } = await site.shell.run(['grant', name, ...terms, '--data', 'owner', '--json']);
      await founder.command('gateway', 'use', json.grant);
    };
    await Promise.all([use('cards'), use('payouts'), ...hosts.map((host) => this.#hire(host))]);
  }

  /** Brings a host back from an empty disk, as its operator would. */
  async reinstall(host: Host, formerName: string) {
    if (MEMBERS.includes(host.machine.name)) {
      const by = this.all('executor').find((executor) => executor !== host)!;
      await by.untilReady();
      // It is rightly refused while a witness that was struck in the same round is not yet ready.
      const { invite } = await until(() =>
        by.command('member', 'replace', formerName).catch((error: Error) => {
          if (!/NO_QUORUM.*Nothing was changed/.test(error.message)) throw error;
        }),
      );
      await host.command('join', invite, '--name', host.name);
    }
    await host.start();
    await this.#hire(host);
  }

  /** Until each executor sees every member ready, and no change of members under way. */
  async untilWhole() {
    const isWhole = ({ members = [] }: { members?: { ready: boolean; change?: string }[] }) =>
      members.length === MEMBERS.length && members.every(({ ready, change }) => ready && !change);
    let last: any[] = [];
    const look = async () =>
      (last = await Promise.all(this.all('executor').map((each) => each.ask('/v1/status'))));
    await until(async () => (await look()).every(isWhole), 250).catch(() => {
      throw new Error(`The circle did not become whole: ${JSON.stringify(last)}`);
    });
    return last[0];
  }

  async close() {
    await Promise.all(this.hosts.map((host) => host.kill()));
    this.tap?.close();
    this.bank?.close();
    await Promise.allSettled(this.hosts.map(({ volume }) => volume.unmount()));
    await this.site.close();
  }

  async #hire({ role, name, url }: Host) {
    const [executor] = this.all('executor');
    if (role === 'wake') await executor!.command('wake', 'hire', role, url);
    if (role === 'blindpeer') await executor!.command('custody', 'hire', name, url, '--quota', '500MB');
  }
}
