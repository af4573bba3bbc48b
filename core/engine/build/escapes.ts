// The determinism profile (A.6, D2): what an orchestrator may not read, because two hosts could answer differently.
// The finished orchestrator says which of them workflow code can reach, and its sources say on which lines they are.
import { readFile } from 'node:fs/promises';
import { SourceMap, type SourceMapPayload } from 'node:module';
import { extname, resolve } from 'node:path';
import { type AnyNode, type Node, parse } from 'acorn';
import { type Loader, transform } from 'esbuild';
import { type Escape, MAX_ESCAPES } from '../bundle.ts';

const AMBIENT_GLOBALS = new Set([
  'process',
  'Intl',
  'performance',
  'navigator',
  'WeakRef',
  'FinalizationRegistry',
]);
const LOCALE_METHOD = /^(toLocale\w+|localeCompare)$/;
const LOCAL_TIME_GETTER = /^(get(FullYear|Month|Date|Day|Hours|Minutes|TimezoneOffset)|to(Date|Time)String)$/;
const LOCAL_TIME_SETTER = /^set(FullYear|Month|Date|Hours|Minutes)$/;
const APPROXIMATED_MATH = /^(a?(sin|cos|tan)h?|atan2|exp|expm1|log|log1p|log2|log10|cbrt|hypot)$/;
/** The SDK's own code is written for its VM. */
const OF_THE_SDK = /(^|\/)node_modules\/(workflow|@workflow|freehold)\//;
const LOADERS: Record<string, Loader> = { '.ts': 'ts', '.mts': 'ts', '.cts': 'ts', '.tsx': 'tsx' };

interface Use {
  what: string;
  node: Node;
  /** The top-level declaration that it is in. */
  within: string;
}

const childrenOf = (node: Node): AnyNode[] =>
  Object.values(node)
    .flat()
    .filter((child): child is AnyNode => typeof (child as Partial<Node> | null)?.type === 'string');

function nameOf(node: AnyNode): string | undefined {
  if (node.type === 'Identifier') return node.name;
  if (node.type !== 'MemberExpression') return undefined;
  const { computed, property } = node;
  return computed ? (property.type === 'Literal' ? String(property.value) : undefined) : nameOf(property);
}

/** The global that an expression names, by itself or through `globalThis`. */
const globalIn = (node: AnyNode): string | undefined =>
  node.type === 'MemberExpression' && nameOf(node.object) !== 'globalThis' ? undefined : nameOf(node);

function escapeAt(node: AnyNode, shadowed: Set<string>): string | undefined {
  const isAmbient = (name = ''): boolean => AMBIENT_GLOBALS.has(name) && !shadowed.has(name);
  if (node.type === 'Literal')
    return /[uv]/.test(node.regex?.flags ?? '') && /\\p\{/i.test(node.regex?.pattern ?? '')
      ? '\\p{…}'
      : undefined;
  if (node.type === 'CallExpression' && node.callee.type === 'MemberExpression') {
    const name = nameOf(node.callee) ?? '';
    const isLocalTime = (node.arguments.length === 0 ? LOCAL_TIME_GETTER : LOCAL_TIME_SETTER).test(name);
    return isLocalTime || LOCALE_METHOD.test(name) ? `${name}()` : undefined;
  }
  if (node.type === 'MemberExpression') {
    const [object, name] = [globalIn(node.object), nameOf(node)];
    if (object === 'Math') return APPROXIMATED_MATH.test(name ?? '') ? `Math.${name}` : undefined;
    if (isAmbient(object)) return name ? `${object}.${name}` : object;
  }
  return isAmbient(globalIn(node)) ? globalIn(node) : undefined;
}

const isStep = (node: AnyNode): boolean =>
  node.type === 'BlockStatement' &&
  node.body.some((each) => 'directive' in each && each.directive === 'use step');

/** A name that is only a label, and refers to nothing. */
const isLabel = (parent: AnyNode, child: AnyNode): boolean =>
  'computed' in parent &&
  !parent.computed &&
  child === ('key' in parent ? parent.key : parent.property) &&
  !('shorthand' in parent && parent.shorthand);

/** Where a binding and a global share a name, esbuild renames the binding. So a name that is bound is no global. */
function boundNamesIn(node: AnyNode, names = new Set<string>(), isBinding = false): Set<string> {
  if (node.type === 'Identifier' && isBinding) names.add(node.name);
  for (const child of childrenOf(node)) {
    const binds =
      ('id' in node && node.id === child) ||
      ('params' in node && (node.params as AnyNode[]).includes(child)) ||
      (node.type.startsWith('Import') && 'local' in node) ||
      (isBinding && !isLabel(node, child) && !(node.type === 'AssignmentPattern' && node.right === child));
    boundNamesIn(child, names, binds);
  }
  return names;
}

/** Without the number that esbuild adds to tell two of one name apart. */
function declaredBy(statement: AnyNode): string {
  if ('declaration' in statement && statement.declaration) return declaredBy(statement.declaration);
  const id =
    'declarations' in statement
      ? statement.declarations[0]?.id
      : 'id' in statement
        ? statement.id
        : undefined;
  return id?.type === 'Identifier' ? id.name.replace(/\d+$/, '') : '';
}

function usesIn(code: string, onComment?: (text: string, start: number) => void): Use[] {
  const program = parse(code, {
    ecmaVersion: 'latest',
    sourceType: /^(import|export)\b/m.test(code) ? 'module' : 'script',
    allowReturnOutsideFunction: true,
    locations: true,
    onComment: (isBlock, text, start) => isBlock || onComment?.(text.trim(), start),
  });
  const shadowed = boundNamesIn(program);
  const uses: Use[] = [];
  function visit(node: AnyNode, within: string): void {
    const what = escapeAt(node, shadowed);
    if (what) uses.push({ what, node: node.type === 'CallExpression' ? node.callee : node, within });
    if (isStep(node) || (what && node.type !== 'CallExpression')) return;
    for (const child of childrenOf(node)) if (!isLabel(node, child)) visit(child, within);
  }
  for (const statement of program.body) visit(statement, declaredBy(statement));
  return uses;
}

async function usesInSource(path: string): Promise<(Use & { line: number })[]> {
  const loader = LOADERS[extname(path)] ?? 'jsx';
  const { code, map } = await transform(await readFile(path, 'utf8'), {
    loader,
    target: 'es2022',
    sourcemap: true,
  });
  const places = new SourceMap(JSON.parse(map) as SourceMapPayload);
  return usesIn(code).map((use) => {
    // A method of a chain stands on the line where its name ends.
    const { line = 1, column = 1 } = use.node.loc?.end ?? {};
    const place = places.findEntry(line - 1, column - 1);
    return { ...use, line: 'originalLine' in place ? place.originalLine + 1 : 1 };
  });
}

/** `inputs` are the orchestrator's modules, by the paths with which esbuild labels them. */
export async function findEscapes(app: string, orchestrator: string, inputs: string[]): Promise<Escape[]> {
  const labels: { file: string; start: number }[] = [];
  const modules = new Set(inputs);
  const reached = usesIn(
    orchestrator,
    (text, start) => modules.has(text) && labels.push({ file: text, start }),
  );
  const fileOf = ({ node }: Use): string | undefined =>
    labels.findLast(({ start }) => start < node.start)?.file;

  const escapes = new Map<string, Escape>();
  for (const file of new Set(reached.map(fileOf))) {
    if (file === undefined || OF_THE_SDK.test(file)) continue;
    const written = await usesInSource(resolve(app, file)).catch(() => []);
    for (const { what, within } of reached.filter((use) => fileOf(use) === file)) {
      const alike = written.filter((use) => use.what === what);
      const exact = alike.filter((use) => use.within === within);
      const lines = (exact.length > 0 ? exact : alike).map(({ line }) => line);
      const shown = file.includes('node_modules/') ? file.slice(file.lastIndexOf('node_modules/')) : file;
      for (const line of lines.length > 0 ? lines : [1])
        escapes.set(`${shown}:${line} ${what}`, {
          file: shown,
          line,
          what: what.slice(0, 64).toWellFormed(),
        });
    }
  }
  return [...escapes.values()]
    .sort((a, b) => (a.file === b.file ? a.line - b.line : a.file < b.file ? -1 : 1))
    .slice(0, MAX_ESCAPES);
}
