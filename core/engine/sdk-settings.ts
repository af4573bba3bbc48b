import { globalSingleton } from '@workflow/utils';

/** SDK switches that Freehold's guarantees depend on. The SDK reads them anew at each use. */
const PINNED = {
  // Otherwise a step's body starts before its entry is durable.
  WORKFLOW_OPTIMISTIC_INLINE_START: '0',
  // Otherwise a step's input may exist only in a queue message, and messages are not stored.
  WORKFLOW_RESILIENT_STEP_DISPATCH: '0',
  // Node 20 cannot read zstd.
  WORKFLOW_COMPRESSION_CODEC: 'gzip',
  // A long poll is how the executor sees that a step is only waiting for a child, and frees its slot.
  WORKFLOW_RETURN_VALUE_LONG_POLL: '1',
  WORKFLOW_RETURN_VALUE_MAX_LONG_POLLS: String(Number.MAX_SAFE_INTEGER),
};

export function pinSdkSettings(): void {
  for (const [name, value] of Object.entries(PINNED)) {
    if (process.env[name] !== value) process.env[name] = value;
  }
}

/** Tells the SDK which port to put in webhook URLs. It would take the first that this process listens on. */
export function pinWebhookPort(port: number): void {
  globalSingleton<{ cachedPort?: number }>('@workflow/core//devServerPort', 1, () => ({})).cachedPort = port;
}
