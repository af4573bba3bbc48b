// An executor's part in checkpoints and retention, and the routes by which a user asks for them.
import { setTimeout as delay } from 'node:timers/promises';
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import type { BlobStore } from '../../../core/blobs/blob-store.ts';
import type { HistorySettings } from '../../../core/coordination/config.ts';
import { lineOfCheckpoint } from '../../../core/coordination/history/checkpoint-line.ts';
import { addPruneRoute, servePruning } from '../../../core/coordination/history/pruning.ts';
import { CATCH_UP_MS, Steward } from '../../../core/coordination/history/steward.ts';
import { MAX_WAIT_MS } from '../../../core/engine/world/calls.ts';
import { openSnapshot, readPart } from '../../../core/journal/checkpoint-parts.ts';
import type { Compactor } from '../../../core/journal/compactor.ts';
import { atMost } from '../../../core/node/at-most.ts';
import { toBase64 } from '../../../core/node/base64.ts';
import type { Node } from '../../../core/node/node.ts';
import { checkpointIn } from '../../../core/protocol/checkpoint/certificate.ts';
import { runReceipt, summarise } from '../../../core/protocol/checkpoint/receipt.ts';
import { decode, encode } from '../../../core/protocol/codec.ts';
import type { Docket } from '../acts/docket.ts';
import type { Joins } from '../children/joins.ts';
import type { Routed, Router } from '../circle/router.ts';
import type { Agenda } from '../queue/agenda.ts';
import type { Endings } from '../runs/endings.ts';
import type { Inquiries } from '../runs/inquiries.ts';
import { Cadence, type CadenceParts } from './cadence.ts';
import { Checkpointer } from './checkpointer.ts';
import { Cosigner, type CosignerParts } from './cosigner.ts';

/** For a parent's children to be joined, and its end to be settled. */
const SETTLE_MS = 20_000;
const SETTLE_POLL_MS = 50;
const RUNS_AT_ONCE = 64;

export interface HistoryParts extends CosignerParts, Omit<CadenceParts, 'checkpointer'> {
  node: Node;
  blobs: BlobStore;
  history: HistorySettings;
  compactor: Compactor;
  router: Router;
  endings: Endings;
  agenda: Agenda;
  docket: Docket;
  joins: Joins;
  inquiries: Inquiries;
}

export interface Keeper {
  /** The caller checks the token. */
  addRoutes(server: FastifyInstance): void;
  start(): void;
}

export function keepHistory(parts: HistoryParts): Keeper {
  const { circle, archive, blobs, journals, runs, router, endings, agenda, docket, joins } = parts;
  const cosigner = new Cosigner(parts);
  const checkpointer = new Checkpointer({ ...parts, cosigner });
  const cadence = new Cadence({ ...parts, checkpointer });
  const steward = new Steward(parts, {
    catchUp: () => parts.standby.follower.catchUp(CATCH_UP_MS),
    mayPrune: (runId) => journals.mayPrune(runId, circle.witnesses.length > 0),
    prune: (dossier) => journals.prune(dossier),
    async forget({
      signed: {
        header: { runId },
      },
    }) {
      await runs.forget(runId);
      agenda.deactivate(runId, await agenda.appointmentOf(runId), undefined);
      joins.forget(runId);
      await Promise.all([journals.forget(runId), docket.forget(runId)]);
    },
  });
  archive.on('expired', ({ signed }) => runs.evict(signed.header.runId));

  /** A run's last checkpoint commits to those of its children that have ended, so they come first. */
  async function settleEnd(runId: string): Promise<void> {
    for (
      const deadline = performance.now() + SETTLE_MS;
      !(await archive.get(runId))?.ending;
      await delay(SETTLE_POLL_MS)
    ) {
      const children = await runs.use(runId, async (run) => {
        if (!run.view.end) return undefined;
        await run.journal.durable();
        endings.conclude(run);
        return joins.awaitedBy(run);
      });
      if (!children || performance.now() > deadline) return;
      await atMost(RUNS_AT_ONCE, children, async (child) => {
        await receiptOf({ runId: child, waitMs: MAX_WAIT_MS });
        await parts.standby.refresh(child);
      });
      await joins.review(runId);
    }
  }

  const receiptOf: Routed<{ runId: string; waitMs: number }, Uint8Array> = router.route({
    method: 'runs.checkpoint',
    schema: z.object({ runId: z.string().min(1).max(128), waitMs: z.number().min(0).max(MAX_WAIT_MS) }),
    async here({ runId }) {
      await settleEnd(runId);
      const certificate = await checkpointer.make(runId);
      const dossier = await archive.get(runId);
      if (!dossier) throw await runs.missing(runId);
      const { keys } = await journals.reach(dossier);
      const taken = openSnapshot(
        checkpointIn(certificate),
        await readPart(certificate, 'snapshot', blobs),
        keys,
      );
      return encode(runReceipt, {
        rosters: circle.rosters,
        signed: dossier.signed,
        certificate,
        summary: summarise(taken),
      });
    },
  });

  return {
    addRoutes(server) {
      server.post('/v1/runs/:runId/checkpoint', async (request) => {
        const { runId } = request.params as { runId: string };
        const encoded = await receiptOf({ runId, waitMs: MAX_WAIT_MS });
        const { certificate } = decode(runReceipt, encoded);
        return { runId, ...lineOfCheckpoint(certificate, circle), receipt: toBase64(encoded) };
      });
      addPruneRoute(server, { circle, steward, hasGuest: () => parts.inquiries.hasGuest });
    },
    start() {
      circle.serve('cosign', (shown) => cosigner.cosign(shown));
      servePruning(circle, steward);
      cadence.start();
      steward.start();
      joins.start();
    },
  };
}
