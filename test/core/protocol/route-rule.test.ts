import fc from 'fast-check';
import { expect, it } from 'vitest';
import {
  covers,
  formatRule,
  parseRule,
  permits,
  resembles,
  segmentsOf,
} from '../../../core/protocol/route-rule.ts';

function routeOf(text: string) {
  const [method, path] = text.split(' ');
  return { method: method!, segments: segmentsOf(path!)! };
}

it.each([
  '',
  'v1',
  '//evil.example/v1',
  '/v1//charges',
  '/v1/../admin',
  '/v1/./charges',
  '/v1/..',
  '/v1/%2e%2E/admin',
  '/v1/.%2e/admin',
  '/v1/..;/admin',
  '/v1/;x/admin',
  '/v1/..%20/admin',
  '/v1/%EF%BC%8E%EF%BC%8E/admin',
  '/v1/a%2Fb',
  '/v1/a%5cb',
  '/v1/a\\b',
  '/v1/%252e%252e/admin',
  '/v1/%2561dmin',
  '/v1/a%00',
  '/v1/a%0d%0aHost:evil',
  '/v1/%c0%ae%c0%ae/admin',
  '/v1/%zz',
  '/v1/a b',
  '/v1/a#b',
])('refuses the path %j', (path) => {
  expect(segmentsOf(path)).toBeUndefined();
});

it.each([
  ['/', ['']],
  ['/v1/charges/', ['v1', 'charges', '']],
  ['/.well-known/a..b/c.json', ['.well-known', 'a..b', 'c.json']],
  ['/users/ann%40example.com/caf%C3%A9%20100%25', ['users', 'ann@example.com', 'café 100%']],
])('reads the path %j', (path, segments) => {
  expect(segmentsOf(path)).toEqual(segments);
});

it.each(['/v1', 'post /v1', 'TRACE /v1', 'GET v1', 'GET /a*', 'GET /**/a', 'GET /a?b=1', 'GET /../a'])(
  'refuses the rule %j',
  (text) => expect(parseRule(text)).toBeUndefined(),
);

it.each([
  ['POST /v1/charges', 'POST /v1/charges', true, true],
  ['POST /v1/charges', 'PUT /v1/charges', false, false],
  ['POST /v1/charges', 'POST /v1/charges-export', false, false],
  ['POST /v1/charges', 'POST /v1/charges/1', false, false],
  ['GET /v1/*/lines', 'GET /v1/7/lines', true, true],
  ['GET /v1/*', 'GET /v1/', false, false],
  ['* /v1/**', 'DELETE /v1', true, true],
  ['* /v1/**', 'TRACE /v1/a', false, true],
  ['GET /café', 'GET /caf%C3%A9', true, true],
  ['GET /admin', 'GET /%61dmin', true, true],
  ['GET /admin', 'GET /Admin', false, true],
  ['GET /admin', 'GET /admin/', false, true],
  ['GET /admin', 'GET /admin;x=1', false, true],
  ['GET /admin', 'GET /admin.json', false, true],
  ['GET /admin', 'HEAD /admin', false, true],
])('%s and %s: permits %s, and as a denial matches %s', (rule, request, isPermitted, isDenied) => {
  expect(permits(parseRule(rule)!, routeOf(request))).toBe(isPermitted);
  expect(resembles(parseRule(rule)!, routeOf(request))).toBe(isDenied);
});

it('has one rule cover another just when it permits all that the other does', () => {
  const rule = fc
    .tuple(
      fc.constantFrom('*', 'GET'),
      fc.array(fc.constantFrom('a', 'b', '*'), { maxLength: 2 }),
      fc.constantFrom('a', '*', '**', ''),
    )
    .map(([method, fixed, last]) => parseRule(`${method} /${[...fixed, last].join('/')}`)!);
  const paths = (depth: number): string[][] =>
    depth === 0
      ? []
      : [
          [''],
          ...['a', 'b', 'c'].flatMap((each) => [[each], ...paths(depth - 1).map((rest) => [each, ...rest])]),
        ];
  const routes = ['GET', 'PUT'].flatMap((method) => paths(4).map((segments) => ({ method, segments })));
  fc.assert(
    fc.property(rule, rule, (parent, child) => {
      expect(parseRule(formatRule(child))).toEqual(child);
      expect(covers(parent, child)).toBe(
        routes.every((route) => !permits(child, route) || permits(parent, route)),
      );
    }),
    { numRuns: 1000 },
  );
});
