/** Runs `task` for every item, `limit` at a time. It rejects once all that had begun have settled. */
export async function atMost<T>(
  limit: number,
  items: T[],
  task: (item: T) => Promise<unknown>,
): Promise<void> {
  const queue = items.values();
  const lane = async (): Promise<void> => {
    for (const item of queue) await task(item);
  };
  const lanes = Array.from({ length: Math.min(limit, items.length) }, lane);
  await Promise.allSettled(lanes);
  await Promise.all(lanes);
}
