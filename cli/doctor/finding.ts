import type { Membership } from '../../core/keys/membership.ts';
import type { VendorRole } from '../../core/protocol/engagement.ts';
import type { Role } from '../../core/protocol/roster.ts';
import type { Config } from '../../sdk/config.ts';

export interface Finding {
  check: 'config' | 'keys' | 'disk' | 'clock' | 'network' | 'circle';
  /** A warning is about something that works, and may not for long. */
  verdict: 'ok' | 'warning' | 'failed' | 'skipped';
  detail: string;
  fix: string | null;
}

type Verdicts = Record<'ok' | 'skipped', (detail: string) => Finding> &
  Record<'warning' | 'failed', (detail: string, fix: string) => Finding>;

export function findingsOn(check: Finding['check']): Verdicts {
  const of =
    (verdict: Finding['verdict']) =>
    (detail: string, fix?: string): Finding => ({ check, verdict, detail, fix: fix ?? null });
  return { ok: of('ok'), skipped: of('skipped'), warning: of('warning'), failed: of('failed') };
}

export type PatientRole = Role | VendorRole | 'relay';

/** The node that is examined. */
export interface Patient {
  role: PatientRole;
  data: string;
  config: Config;
  membership: Membership | undefined;
  isRunning: boolean;
}
