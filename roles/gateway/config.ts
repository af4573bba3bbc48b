// Apart from index.ts, so that reading a config loads no gateway.
import { resolve } from 'node:path';
import { z } from 'zod';
import { UPSTREAM_NAME } from '../../core/keys/chain.ts';
import { keyOfDid } from '../../core/keys/did.ts';
import { HOP_BY_HOP } from '../../core/node/gateway-http.ts';
import type { Network } from '../../core/node/network.ts';
import { parseRule, type Rule, RULE_ADVICE } from '../../core/protocol/route-rule.ts';

const MAX_RULES = 1024;

const file = z.string().min(1);
const headerName = z
  .string()
  .regex(/^[\w!#$%&'*+.^`|~-]{1,128}$/, 'Give the name of a header')
  .transform((name) => name.toLowerCase())
  .refine(
    (name) => ![...HOP_BY_HOP, 'host', 'content-length', 'expect'].includes(name),
    'HTTP itself sets this header',
  );

const rules = z
  .array(
    z.string().transform((text, context): Rule => {
      const rule = parseRule(text);
      if (!rule) context.addIssue(RULE_ADVICE);
      return rule ?? z.NEVER;
    }),
  )
  .max(MAX_RULES);

const isOne = (...given: unknown[]): boolean => given.filter((each) => each !== undefined).length === 1;

const credential = z
  .strictObject({
    header: headerName.optional(),
    query: z.string().min(1).max(128).optional(),
    /** The user whose password the secret is, or true for a secret that is "user:password". */
    basic: z.union([z.literal(true), z.string().regex(/^[^:]*$/, 'A user name has no colon')]).optional(),
    /** Goes before the secret, such as "Bearer ". */
    prefix: z
      .string()
      .regex(/^[\x20-\x7e]{0,128}$/, 'Use printable ASCII')
      .default(''),
    env: z
      .string()
      .regex(/^[A-Za-z_]\w{0,127}$/, 'Give the name of a variable, and not its value')
      .optional(),
    file: file.optional(),
  })
  .refine(({ header, query, basic }) => isOne(header, query, basic), 'Give one of header, query and basic')
  .refine(({ env, file }) => isOne(env, file), 'Give one of env and file');
export type CredentialSettings = z.infer<typeof credential>;

export const upstreamSettings = z.strictObject({
  url: z.string().transform((text, context): URL => {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (url && /^https?:$/.test(url.protocol) && url.href === url.origin + url.pathname) return url;
    context.addIssue('Give an http or https URL, with no user, query or fragment');
    return z.NEVER;
  }),
  credential: credential.optional(),
  allow: rules.min(1, 'Name what may be called, such as ["POST /v1/charges"]'),
  deny: rules.default([]),
  /** Requests that have an effect although their method is GET, HEAD or OPTIONS. */
  effects: rules.default([]),
  idempotency: z.enum(['none', 'header']).default('none'),
  idempotency_header: headerName.default('idempotency-key'),
  /** Statuses by which the upstream says that it did nothing. */
  no_effect: z.array(z.int().min(300).max(599)).default([401, 429]),
  timeout_seconds: z.number().min(0.01).max(3600).default(30),
  max_request_mb: z.number().positive().max(1_048_576).default(64),
  max_response_mb: z.number().positive().max(1_048_576).default(64),
  concurrency: z.int().min(1).max(4096).default(1024),
  rate_per_second: z.number().positive().default(100_000),
  rate_per_circle: z.number().positive().optional(),
  ca: file.optional(),
});
export type UpstreamSettings = z.infer<typeof upstreamSettings>;

export const owners = z
  .array(z.string().refine(keyOfDid, 'Give a did:key, as `freehold gateway owner` prints it'))
  .max(64);

export const gatewaySettings = z
  .strictObject({
    host: z.string().min(1).default('127.0.0.1'),
    port: z.int().min(0).max(65_535).default(0),
    /** Whose grants count, besides those of the gateway's own key. */
    owners: owners.default([]),
    revocations: file.optional(),
    tls_cert: file.optional(),
    tls_key: file.optional(),
    keep_responses_seconds: z.int().min(1).default(86_400),
    keep_responses_mb: z.int().min(1).default(4096),
    upstreams: z
      .record(z.string(), upstreamSettings)
      .superRefine((upstreams, context) => {
        for (const name of Object.keys(upstreams).filter((each) => !UPSTREAM_NAME.test(each)))
          context.addIssue({
            code: 'custom',
            path: [name],
            message: 'Name it with up to 64 letters, digits and dashes',
          });
      })
      .default({}),
  })
  .refine(({ tls_cert, tls_key }) => !tls_cert === !tls_key, {
    path: ['tls_cert'],
    message: 'Give tls_cert and tls_key together',
  })
  // Their grants outlast the data directory, so a gateway that replaces this one must not forget which are revoked.
  .refine(({ owners, revocations }) => owners.length === 0 || revocations, {
    path: ['owners'],
    message: 'Also name a `revocations` file outside the data directory, which a replacement will read too',
  });
export type GatewaySettings = z.infer<typeof gatewaySettings>;

export type GatewayConfig = { network: Network; gateway: GatewaySettings };

/** Files are named from the folder of the config, wherever the process is started. */
export function withFilesIn(directory: string, settings: GatewaySettings): GatewaySettings {
  const at = (path: string | undefined): string | undefined => path && resolve(directory, path);
  const upstreams = Object.entries(settings.upstreams).map(
    ([name, { ca, credential, ...rest }]): [string, UpstreamSettings] => [
      name,
      { ...rest, ca: at(ca), credential: credential && { ...credential, file: at(credential.file) } },
    ],
  );
  const { revocations, tls_cert, tls_key } = settings;
  return {
    ...settings,
    revocations: at(revocations),
    tls_cert: at(tls_cert),
    tls_key: at(tls_key),
    upstreams: Object.fromEntries(upstreams),
  };
}

/** The variables that hold credentials, by upstream. */
export function secretVariables({ upstreams }: GatewaySettings): [upstream: string, variable: string][] {
  return Object.entries(upstreams).flatMap(([name, { credential }]) =>
    credential?.env ? [[name, credential.env]] : [],
  );
}
