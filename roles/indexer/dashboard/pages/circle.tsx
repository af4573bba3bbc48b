import type { JSX } from 'preact';
import type { ContractReport } from '../../../../core/coordination/custody/report.ts';
import type { CircleStatus } from '../../../../core/coordination/status.ts';
import type { WakesReport } from '../../../../core/coordination/wake/comparison.ts';
import type { Decisions } from '../../api/schemas.ts';
import { bytes, counted, duration, number, short } from '../format.ts';
import { useAnswer, useNow } from '../loading.ts';
import { useTitle } from '../navigation.tsx';
import { Await, Card, Empty, Notice, Table } from '../parts/card.tsx';
import { DecisionTable } from '../parts/decision-table.tsx';
import { Fact, Pill, Time } from '../parts/marks.tsx';

const MEMBERS_MS = 2000;
const VENDORS_MS = 5000;
/** Each time, the indexer checks every receipt's signatures. */
const CUSTODY_MS = 15_000;

function Members({ status }: { status: CircleStatus }): JSX.Element {
  const { members, quorum, tolerates, self } = status;
  const executors = members.filter(({ role }) => role === 'executor');
  const isAlone = quorum.witnesses === 0;
  return (
    <>
      {!quorum.met && (
        <Notice tone="bad">
          The circle has no quorum. Runs wait, and lose nothing, until enough witnesses are back.
        </Notice>
      )}
      <dl class="facts large">
        <Fact
          label="Quorum"
          note={
            isAlone
              ? 'its runs are on one disk'
              : `${quorum.needed} of ${counted(quorum.witnesses, 'witness', 'witnesses')} needed`
          }
        >
          {isAlone ? (
            'No witnesses'
          ) : (
            <span class={quorum.met ? 'fine' : 'problem'}>{quorum.met ? 'Met' : 'Lost'}</span>
          )}
        </Fact>
        <Fact
          label="Witnesses ready"
          note={
            isAlone ? <code>freehold invite witness</code> : `it can lose ${tolerates.witnesses || 'no'} more`
          }
        >
          {quorum.ready} <small>of {quorum.witnesses}</small>
        </Fact>
        <Fact label="Executors ready" note={`it can lose ${tolerates.executors || 'no'} more`}>
          {executors.filter(({ ready }) => ready).length} <small>of {executors.length}</small>
        </Fact>
      </dl>
      <Card title="Members" reportedBy={self}>
        <Table label="Members" columns={['Name', 'Role', 'Party', 'State', 'Key']}>
          {members.map(({ name, role, party, key, reachable, ready, change }) => (
            <tr key={key}>
              <td>
                <b>{name}</b>
              </td>
              <td class="muted">{change ? `${role}, ${change}` : role}</td>
              <td class="muted">{party}</td>
              <td>
                <Pill>{ready ? 'ready' : reachable ? 'not ready' : 'unreachable'}</Pill>
              </td>
              <td class="mono muted" title={key}>
                {key.slice(0, 24)}
              </td>
            </tr>
          ))}
        </Table>
      </Card>
    </>
  );
}

function Wakes({ report: { services, uncounted } }: { report: WakesReport }): JSX.Element {
  if (services.length === 0)
    return (
      <Empty title="No wake service is hired">
        Executors keep their own timers. <code>freehold wake hire</code> adds a service that wakes runs, and
        rings a stopped executor.
      </Empty>
    );
  const firsts = services.reduce((sum, service) => sum + service.firsts, 0);
  const late = (ms: number | null): string => (ms === null ? '–' : duration(ms));
  return (
    <>
      {uncounted.length > 0 && (
        <Notice tone="warn">
          The counts of {uncounted.join(' and ')} are missing, for want of an answer.
        </Notice>
      )}
      <Table
        label="Wake services"
        columns={[
          'Service',
          'State',
          'Share of first wakes',
          'Delivered#',
          'Missed#',
          'Late, p50#',
          'p99#',
          'Worst#',
        ]}
      >
        {services.map((service) => (
          <tr key={service.name + service.url}>
            <td>
              <b>{service.name}</b> <span class="mono muted">{service.url}</span>
              {service.problem && <div class="problem wrap">{service.problem}</div>}
            </td>
            <td>
              <Pill>{service.state}</Pill>
            </td>
            <td>
              <span class="meter" aria-hidden="true">
                <i style={{ width: `${(100 * service.firsts) / (firsts || 1)}%` }} />
              </span>{' '}
              {firsts > 0 ? `${Math.round((100 * service.firsts) / firsts)}%` : '–'}
            </td>
            <td class="num">{number(service.delivered)}</td>
            <td class={`num ${service.missed > 0 ? 'problem' : ''}`}>{number(service.missed)}</td>
            <td class="num">{late(service.latenessMs.p50)}</td>
            <td class="num">{late(service.latenessMs.p99)}</td>
            <td class="num">{late(service.latenessMs.max)}</td>
          </tr>
        ))}
      </Table>
    </>
  );
}

function Custody({ contracts }: { contracts: ContractReport[] }): JSX.Element {
  const nowMs = useNow();
  if (contracts.length === 0)
    return (
      <Empty title="No custodian is hired">
        <code>freehold custody hire</code> has a blind peer keep the circle's runs, and the witnesses audit
        it.
      </Empty>
    );
  return (
    <Table
      label="Contracts"
      columns={['Custodian', 'Keeps', 'Contract', 'Last audit', 'Holds#', 'Receipts#', 'Breaches#']}
    >
      {contracts.map(
        ({
          id,
          name,
          url,
          subject,
          state,
          lastAudit,
          heldBytes,
          coveredBytes,
          receipts,
          breaches,
          problem,
        }) => (
          <tr key={id}>
            <td>
              <b>{name}</b> <span class="mono muted">{url}</span>
              {problem && <div class="problem wrap">{problem}</div>}
            </td>
            <td class="muted" title={subject}>
              {subject.replace(/\w{64}/, short)}
            </td>
            <td>{state}</td>
            <td
              title={
                lastAudit
                  ? `${counted(lastAudit.ranges, 'range')}, with a ${Math.floor(100 * lastAudit.chance)}% chance of catching a loss of 1%`
                  : undefined
              }
            >
              {lastAudit && <Pill>{lastAudit.verdict}</Pill>}{' '}
              <span class="muted">{lastAudit ? <Time at={lastAudit.at} nowMs={nowMs} /> : 'none yet'}</span>
            </td>
            <td class="num">
              {heldBytes === null ? '–' : bytes(heldBytes)}{' '}
              {heldBytes !== coveredBytes && <span class="muted">of {bytes(coveredBytes ?? 0)}</span>}
            </td>
            <td class="num">{number(receipts)}</td>
            <td class={`num ${breaches.length > 0 ? 'problem' : ''}`}>{number(breaches.length)}</td>
          </tr>
        ),
      )}
    </Table>
  );
}

function GatewayDecisions({ decisions: { gateways, data } }: { decisions: Decisions }): JSX.Element {
  if (gateways.length === 0)
    return (
      <Empty title="The circle uses no gateway">
        After <code>freehold gateway use GRANT</code>, each call that a gateway forwards or refuses shows
        here.
      </Empty>
    );
  return (
    <>
      {gateways.map(
        ({ url, problem }) => problem && <Notice key={url} tone="warn">{`${url}: ${problem}`}</Notice>,
      )}
      {data.length > 0 ? <DecisionTable rows={data} namesRuns /> : <Empty title="No recent decisions" />}
    </>
  );
}

export function CirclePage(): JSX.Element {
  const status = useAnswer<CircleStatus>('/api/circle', {}, { everyMs: MEMBERS_MS });
  const wakes = useAnswer<WakesReport>('/api/wakes', {}, { everyMs: VENDORS_MS });
  const custody = useAnswer<{ contracts: ContractReport[] }>('/api/custody', {}, { everyMs: CUSTODY_MS });
  const decisions = useAnswer<Decisions>('/api/decisions', {}, { everyMs: VENDORS_MS });
  useTitle('Circle');
  return (
    <>
      <header class="heading">
        <h1>Circle</h1>
        <span class="mono muted" title={status.data?.circle}>
          {short(status.data?.circle ?? '')}
        </span>
      </header>
      <Await from={status}>{(data) => <Members status={data} />}</Await>
      <Card title="Wake services" reportedBy="the executors" aside="The last 30 days">
        <Await from={wakes}>{(data) => <Wakes report={data} />}</Await>
      </Card>
      <Card title="Custody audits" reportedBy="the witnesses">
        <Await from={custody}>{(data) => <Custody contracts={data.contracts} />}</Await>
      </Card>
      <Card title="Gateway decisions" reportedBy="the gateways">
        <Await from={decisions}>{(data) => <GatewayDecisions decisions={data} />}</Await>
      </Card>
    </>
  );
}
