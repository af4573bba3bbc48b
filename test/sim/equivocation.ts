// What an executor can do with its own keys when it does not keep the rules.
import { sameBytes } from '../../core/protocol/bytes.ts';
import { checkpointIn, isFoundersAlone } from '../../core/protocol/checkpoint/certificate.ts';
import type { EventOf } from '../../core/protocol/coordination-events.ts';
import { WARRANT } from '../../core/protocol/dossier.ts';
import { READINESS } from '../../core/protocol/epoch.ts';
import { type Lines, pageOf } from './core.ts';
import type { Executor } from './executor.ts';
import { blockOf } from './run.ts';
import type { OwnCore, Writer } from './writer.ts';

interface Fork {
  core?: OwnCore;
  keep: number;
  add: number;
  to: string[];
}

function disowns({ process, circle }: Executor, { run, journal }: Writer, lines: Lines) {
  const final = process.machine.dossierOf(run.id)?.checkpoint;
  const head = final && isFoundersAlone(final, circle.rosters) && checkpointIn(final).head;
  if (!head || !sameBytes(head.signer, journal.keyPair.publicKey)) return false;
  return journal.stored.slice(0, head.length).some((line, at) => line !== lines[at]);
}

/** Signs any history of a core, and asks these witnesses to vote for it. */
function show(executor: Executor, writer: Writer, core: OwnCore, lines: Lines, to: string[], fork = 0) {
  const { circle, world } = executor;
  const page = pageOf(core.keyPair, lines, 0, fork);
  world.oracle.signed(page.head, lines);
  const { signer } = page.head;
  const isJournal = sameBytes(signer, writer.journal.keyPair.publicKey);
  if (isJournal && disowns(executor, writer, lines)) writer.run.isDisowned = true;
  const warrant = isJournal ? null : WARRANT.sign({ epoch: writer.epoch, signer }, circle.keyPair);
  const shipment = {
    credentials: writer.credentials,
    pages: [{ page, warrant }],
    ending: null,
    timerNote: null,
    base: null,
    wantsVote: true,
  };
  for (const witness of to) executor.detach('Equivocating', circle.ask(witness, 'hold', shipment));
}

function noise({ world: { chance } }: Executor, blocks: number) {
  return Array.from({ length: blocks }, () => blockOf('noise', chance.between(0, 1e6)));
}

/** Shows some witnesses a history that keeps so many blocks and adds others. It may be the longer one. */
export function fork(executor: Executor, writer: Writer, { core = writer.journal, keep, add, to }: Fork) {
  if (core.stored.length > 0)
    show(executor, writer, core, [...core.stored.slice(0, keep), ...noise(executor, add)], to);
}

/** Signs a shorter journal under the next fork id, as Hypercore's `truncate` does. */
export function truncate(executor: Executor, writer: Writer) {
  const lines = writer.journal.stored.slice(0, -executor.world.chance.between(1, 3));
  if (lines.length > 0) show(executor, writer, writer.journal, lines, executor.circle.witnesses, 1);
}

/** Waits until it is fenced, and then goes on appending. */
export async function outstay(executor: Executor, writer: Writer) {
  const { process, world, circle } = executor;
  while (!writer.fencedBy) await process.sleep(50);
  let lines = writer.journal.stored;
  for (let appends = 0; appends < 4 && lines.length > 0; appends++) {
    world.saw('append after being fenced');
    show(executor, writer, writer.journal, (lines = [...lines, ...noise(executor, 1)]), circle.witnesses);
    await process.sleep(world.chance.between(1, 400));
  }
}

/** From now on, precedes each of its closures with one that keeps only what the emptiest seal names. */
export function shortChange({ circle, world }: Executor) {
  const ask = circle.ask.bind(circle);
  circle.ask = async (to, method, request, options) => {
    const honest = request as EventOf<'closure'>;
    if (method === 'propose' && honest.type === 'closure') {
      const blocksIn = ({ seal }: (typeof honest.seals)[number]) =>
        seal.heads.reduce((sum, { length }) => sum + length, 0);
      const emptiest = honest.seals.toSorted((a, b) => blocksIn(a) - blocksIn(b))[0]!;
      const succession = { ...honest.succession, heads: world.chance.pick([emptiest.seal.heads, []]) };
      const readiness = READINESS.sign(succession, circle.keyPair);
      const seals = world.chance.pick([honest.seals, [emptiest]]);
      await ask(to, 'propose', { ...honest, succession, readiness, seals }, options);
    }
    return ask(to, method, request, options);
  };
}
