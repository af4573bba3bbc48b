// glibc keeps what a burst of work has freed, which can be hundreds of megabytes, until it is told to give it back.
import type { Clock } from './clock.ts';
import { messageOf } from './errors.ts';
import type { Node } from './node.ts';

const LOOK_MS = 15_000;
/** With less CPU than this between two looks, a process is at rest. A trim holds up its threads' allocations while it lasts. */
const SPELL_MS = 1500;
/** V8 lets go of its memory over the first minutes of a rest, so one trim would come too soon. */
const TRIMS_PER_REST = 16;

const [M_TRIM_THRESHOLD, M_MMAP_THRESHOLD] = [-1, -3];
const THRESHOLD_BYTES = 1024 * 1024;

type Trim = () => Promise<void>;

/** Rejects on any other C library, and where the optional `koffi` is not installed. */
export async function openAllocator(): Promise<Trim> {
  const { default: koffi } = await import('koffi');
  const libc = koffi.load('libc.so.6');
  const [set, trim] = [libc.func('int mallopt(int, int)'), libc.func('int malloc_trim(size_t)')];
  // A trim spares the end of each thread's arena, which glibc would otherwise let grow to 64 MiB.
  for (const option of [M_TRIM_THRESHOLD, M_MMAP_THRESHOLD]) set(option, THRESHOLD_BYTES);
  return () =>
    new Promise((resolve, reject) => {
      trim.async(0, (error: Error | null) => (error ? reject(error) : resolve()));
    });
}

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** For a process that is Freehold's own. */
export function returnSpareMemory(
  { log, closing }: Pick<Node, 'log' | 'closing'>,
  clock: Pick<Clock, 'after'>,
  { open, usedMs } = { open: openAllocator, usedMs: cpuMs },
): void {
  let lastMs = usedMs();
  let [trimmedAtMs, trimsLeft] = [lastMs, 0];
  let trim: Trim | undefined;
  async function look(): Promise<void> {
    if (closing.aborted) return;
    const isBusy = usedMs() - lastMs > SPELL_MS;
    // A light load adds up to a spell of work too, and touches the freed pages again.
    const hasWorked = usedMs() - trimmedAtMs > SPELL_MS;
    if (hasWorked) trim ??= await open();
    if (isBusy) trimsLeft = TRIMS_PER_REST;
    else if (trimsLeft-- > 0 || hasWorked) {
      await trim?.();
      trimmedAtMs = usedMs();
    }
    lastMs = usedMs();
    lookLater();
  }
  const giveUp = (error: unknown): void =>
    log.debug({ reason: messageOf(error) }, 'Freed memory stays with the process.');
  const lookLater = (): void => void clock.after(LOOK_MS, () => void look().catch(giveUp));
  lookLater();
}
