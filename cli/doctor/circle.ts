// What a running member sees of its circle and its vendors.
import type { CircleStatus, MemberStatus } from '../../core/coordination/status.ts';
import { messageOf } from '../../core/node/errors.ts';
import { type Role, ROLES } from '../../core/protocol/roster.ts';
import { Client } from '../client.ts';
import { type Finding, findingsOn, type Patient } from './finding.ts';

const { ok, warning, failed, skipped } = findingsOn('circle');

export async function checkCircle(
  patient: Patient,
): Promise<{ findings: Finding[]; ahead: [string, number][] }> {
  const { role, data, isRunning } = patient;
  if (!ROLES.includes(role as Role)) return { findings: [], ahead: [] };
  if (!isRunning)
    return {
      findings: [skipped('The member is not running, so the others have not been asked.')],
      ahead: [],
    };
  const client = new Client({ data });
  try {
    const status = await client.call<CircleStatus>('/v1/status');
    const others = status.members.filter(({ name }) => name !== status.self);
    return {
      findings: [
        ...status.members.flatMap(checkMember),
        checkQuorum(status),
        ...(role === 'executor' ? await checkVendors(client) : []),
      ],
      ahead: others.flatMap(({ name, clockAheadMs }) =>
        clockAheadMs === undefined ? [] : [[name, clockAheadMs]],
      ),
    };
  } catch (error) {
    const fix =
      'Read its log. One that has just joined answers once it is admitted, which takes a running member.';
    return {
      findings: [failed(`The member runs, and does not answer: ${messageOf(error)}`, fix)],
      ahead: [],
    };
  }
}

function checkMember({ name, role, reachable, ready, change }: MemberStatus): Finding[] {
  if (ready) return [];
  if (change === 'joining' && reachable)
    return [warning(`The ${role} ${name} is still joining.`, 'Let it copy what the others hold.')];
  if (reachable)
    return [
      warning(
        `The ${role} ${name} answers, and cannot work.`,
        'Read its log, and run `freehold doctor` there.',
      ),
    ];
  const fix = `Start it, let UDP through to its swarm.port, or give both a relay. If it is gone for good, run \`freehold member replace ${name}\`.`;
  return [warning(`The ${role} ${name} cannot be reached.`, fix)];
}

function checkQuorum({ quorum: { witnesses, ready, needed, met }, tolerates }: CircleStatus): Finding {
  const detail = `${ready} of ${witnesses} witnesses are ready, and ${needed} are needed.`;
  if (witnesses === 0)
    return warning(
      'There are no witnesses, so its runs are on one disk.',
      'Add three, with `freehold invite witness`.',
    );
  if (!met) return failed(detail, 'Bring witnesses back. Until then every run waits.');
  if (tolerates.witnesses === 0)
    return warning(`${detail} Losing one more stops every run.`, 'Have three or five of them running.');
  if (tolerates.executors === 0)
    return warning(
      'No standby is ready to take runs over.',
      'Start one, or add one with `freehold invite executor`.',
    );
  return ok(detail);
}

interface Linked {
  url: string;
  problem: string | null;
}

async function checkVendors(client: Client): Promise<Finding[]> {
  const [{ grants }, { services }, { contracts }] = await Promise.all([
    client.call<{ grants: { name: string; gateways: Linked[] }[] }>('/v1/grants'),
    client.call<{ services: (Linked & { name: string })[] }>('/v1/wakes'),
    client.call<{ contracts: (Linked & { name: string })[] }>('/v1/custody'),
  ]);
  const vendors = [
    ...grants.flatMap(({ name, gateways }) =>
      gateways.map((each) => ({ ...each, what: `The gateway for ${name}` })),
    ),
    ...services.map((each) => ({ ...each, what: `The wake service ${each.name}` })),
    ...contracts.map((each) => ({ ...each, what: `The custodian ${each.name}` })),
  ];
  return vendors.flatMap(({ what, url, problem }) =>
    problem
      ? warning(
          `${what}, at ${url}: ${problem}`,
          'Check that it runs, and that whatever is in front of it passes WebSockets.',
        )
      : [],
  );
}
