import { createRequire } from 'node:module';
import { z } from 'zod';
import type { Route } from './route.ts';

const problem = z.object({ status: z.int(), code: z.string(), detail: z.string() });

function jsonSchema(schema: z.ZodType, io: 'input' | 'output'): z.core.JSONSchema.BaseSchema {
  const described = z.toJSONSchema(schema, { io });
  delete described.$schema;
  return described;
}

function operationOf({ path, summary, query, answer }: Route): object {
  const { properties = {}, required = [] } = jsonSchema(query, 'input');
  const inPath = path.includes('{runId}')
    ? [{ name: 'runId', in: 'path', required: true, schema: { type: 'string' } }]
    : [];
  const inQuery = Object.entries(properties).map(([name, schema]) => ({
    name,
    in: 'query',
    required: required.includes(name),
    schema,
  }));
  const content =
    typeof answer === 'string'
      ? { [answer]: {} }
      : { 'application/json': { schema: jsonSchema(answer, 'output') } };
  return {
    summary,
    parameters: [...inPath, ...inQuery],
    responses: {
      200: { description: 'The answer', content },
      default: { $ref: '#/components/responses/problem' },
    },
  };
}

export function describeApi(routes: Route[]): object {
  const { version } = createRequire(import.meta.url)('freehold/package.json') as { version: string };
  return {
    openapi: '3.1.0',
    info: { title: 'Freehold indexer', version },
    security: [{ token: [] }],
    paths: Object.fromEntries(routes.map((each) => [each.path, { get: operationOf(each) }])),
    components: {
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
      responses: {
        problem: {
          description: 'A coded error',
          content: { 'application/problem+json': { schema: jsonSchema(problem, 'output') } },
        },
      },
    },
  };
}
