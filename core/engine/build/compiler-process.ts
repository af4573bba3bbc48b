// The child process that `buildApp` starts.
import type { ErrorBody } from '../../node/errors.ts';
import { type Built, compile } from './compile.ts';
import { explainBuildFailure } from './failure.ts';

export type CompilerReport = { built: Built } | { error: ErrorBody };

const app = process.argv[2] ?? '.';
process.on('disconnect', () => process.exit());

const report: CompilerReport = await compile(app).then(
  (built) => ({ built }),
  (error: unknown) => ({ error: explainBuildFailure(error, app).toBody() }),
);
process.send?.(report);
