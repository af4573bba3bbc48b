import { appendFileSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect } from 'vitest';
import { start } from 'workflow/api';
import { setWorld } from 'workflow/runtime';
import { packBundle, unpackBundle } from '../../core/engine/bundle.ts';
import { fixtureBundle } from './bundles.ts';
import { type Rig, type RigSettings, startRig } from './executor-rig.ts';

const trails = mkdtempSync(join(tmpdir(), 'freehold-test-'));
afterAll(() => rmSync(trails, { recursive: true, force: true }));
let trailCount = 0;

export const appBundle = () => fixtureBundle('executor');

/** The same app after an edit to its steps. */
export async function editedBundle(from: string, to: string) {
  const bundle = unpackBundle(await appBundle());
  return packBundle({
    ...bundle,
    steps: Buffer.from(Buffer.from(bundle.steps).toString().replaceAll(from, to)),
  });
}

export async function startApp(settings?: RigSettings) {
  const rig = await startRig(settings);
  await rig.executor.deploy(await appBundle());
  return rig;
}

/** Starts one of the app's workflows, and points the SDK's other functions at the rig's World. */
export function launch(rig: Rig, name: string, ...args: unknown[]) {
  setWorld(rig.world);
  return start<any>({ workflowId: `workflow//./workflows//${name}` }, args);
}

export async function resultOf(rig: Rig, name: string, ...args: unknown[]) {
  return (await launch(rig, name, ...args)).returnValue;
}

export async function eventTypes(rig: Rig, runId: string) {
  return (await rig.world.events.list({ runId, resolveData: 'none' })).data.map(({ eventType }) => eventType);
}

export async function reaches(rig: Rig, runId: string, eventType: string) {
  await expect.poll(() => eventTypes(rig, runId)).toContain(eventType);
}

/** A file in which the app's steps note that they ran, and in which they wait for the word "go". */
export class Trail {
  readonly path = join(trails, String(trailCount++));

  constructor() {
    appendFileSync(this.path, '');
  }

  get marks() {
    return readFileSync(this.path, 'utf8')
      .split('\n')
      .filter((line) => line && line !== 'go');
  }

  async shows(mark: string) {
    await expect.poll(() => this.marks).toContain(mark);
  }

  go() {
    appendFileSync(this.path, 'go\n');
  }
}
