// What was seen from outside the circle. The checker reads this and nothing else.
import type { Order } from '../fixtures/payments/payments.ts';

/** One line of the bank's books. */
export interface Effect {
  id: number;
  kind: 'charges' | 'payouts';
  reference: string;
  cents: number;
  draw: string;
}

/** What one executor said of a run at some moment. */
export interface Sighting {
  entries: number;
  transcriptHash: string;
  status: string;
  result?: unknown;
}

export interface Payment {
  runId: string;
  order: Order;
  /** Whether an executor said that the run had started. */
  isAcknowledged: boolean;
  /** What the client sent to the hook. */
  confirmation: string | null;
  sightings: Sighting[];
  /** From each executor, after the last fault had healed. */
  exports: ({ entries: number; transcriptHash: string; status: string } | { error: string })[];
}

/** A request at the gateway's door. */
export interface Knock {
  runId: string;
  epoch: number;
  /** Whether a later epoch of the run had called before, which shows that this one's closure was final. */
  isLate: boolean;
  /** Missing if the gateway never answered. */
  answer?: 'forwarded' | 'replayed' | 'refused';
  /** Whether its body turned up at the bank. */
  reachedBank: boolean;
}

export interface Round {
  faults: string[];
  /** From the healing until a new payment had gone through. Missing if none did. */
  recoveryMs?: number;
}

export interface History {
  payments: Payment[];
  effects: Effect[];
  knocks: Knock[];
  rounds: Round[];
  /** Processes that ended with no fault to explain it. */
  crashes: string[];
}
