import { evictions } from './evictions.ts';
import { latency } from './latency.ts';
import { impairLoopback } from './link.ts';

const suite = { latency, evictions }[process.argv[2] as 'latency' | 'evictions'];
process.send?.(await suite(await impairLoopback()), () => process.exit());
