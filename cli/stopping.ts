/**
 * Aborts on SIGINT or SIGTERM, or when the process that forked this one lets go of it. A second signal ends the
 * process at once, which is as safe as a crash.
 */
export function whenAskedToStop(): AbortSignal {
  const asked = new AbortController();
  let signals = 0;
  const onSignal = (): void => (signals++ > 0 ? process.exit(1) : asked.abort());
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  process.once('disconnect', () => asked.abort());
  process.channel?.unref();
  return asked.signal;
}

/** Holds the process open meanwhile. */
export async function until(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return;
  const hold = setInterval(() => undefined, 2 ** 30);
  await new Promise((resolve) => signal.addEventListener('abort', resolve));
  clearInterval(hold);
}
