import type { Code } from '../../../core/protocol/manifest.ts';

/** Runs that can be delivered under the same conditions: those of all bundles, or those of one app. */
export type Lane = string;

export const BUNDLE_LANE: Lane = 'bundles';

export const appLane = (deployment: string): Lane => `app:${encodeURIComponent(deployment)}`;

export const laneOf = (code: Code): Lane => (code.type === 'bundle' ? BUNDLE_LANE : appLane(code.deployment));
