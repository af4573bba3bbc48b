import { buildApp, findApp } from '../../core/engine/build/build-app.ts';
import type { Deployed } from '../../roles/executor/api/server.ts';
import { Client, type ClientOptions } from '../client.ts';
import { print, printable } from '../output.ts';

export async function deploy(path: string, options: ClientOptions): Promise<void> {
  const { packed } = await buildApp(await findApp(path));
  const deployed = await new Client(options).call<Deployed>('/v1/deployments', { body: packed });
  print(options, deployed, () => [
    `Deployed ${deployed.deploymentId}`,
    `Workflows: ${deployed.workflows.join(', ') || 'none'}`,
    ...deployed.steps.map(({ name, owner }) => `The step ${name} belongs to ${owner}.`),
  ]);
  if (!options.json) for (const warning of deployed.warnings) console.error(`Warning: ${printable(warning)}`);
}
