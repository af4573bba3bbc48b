import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import { dirname, relative, resolve, sep } from 'node:path';
import tseslint from 'typescript-eslint';

/** From the top down. A layer imports only from itself and from those after it. */
const LAYERS = [
  'cli',
  'sdk',
  'roles',
  'core/engine',
  'core/coordination',
  'core/journal',
  'core/blobs',
  'core/keys',
  'core/node',
  'core/protocol',
];
const SOURCE = ['{cli,sdk,roles,core}/**/*.{ts,tsx}'];

const pathOf = (file) => relative(import.meta.dirname, file).replaceAll(sep, '/');
const layerOf = (path) => LAYERS.findIndex((layer) => path.startsWith(`${layer}/`));
const roleOf = (path) => /^roles\/([^/]+)/.exec(path)?.[1];

function complaintAbout(from, specifier) {
  if (!specifier.startsWith('.')) {
    const isRuntime = /^(@workflow\/(core|builders)|workflow\/runtime)/.test(specifier);
    if (isRuntime && !from.startsWith('core/engine/')) return "Only core/engine touches the SDK's runtime.";
    if (specifier.startsWith('node:') && from.startsWith('core/protocol/'))
      return 'core/protocol does no I/O.';
    return undefined;
  }
  const to = pathOf(resolve(import.meta.dirname, dirname(from), specifier));
  if (layerOf(to) < layerOf(from))
    return `${LAYERS[layerOf(from)]} may not import ${to}: imports run downwards.`;
  if (roleOf(from) && roleOf(to) && roleOf(from) !== roleOf(to)) return 'A role never imports another role.';
  return undefined;
}

const importDirection = {
  create(context) {
    const check = (node) => {
      const specifier = node.source?.value;
      const message = typeof specifier === 'string' && complaintAbout(pathOf(context.filename), specifier);
      if (message) context.report({ node, message });
    };
    return {
      'ImportDeclaration, ImportExpression, TSImportType, ExportNamedDeclaration, ExportAllDeclaration':
        check,
    };
  },
};

export default defineConfig(
  { ignores: ['dist', '**/.next', '**/.freehold', 'test/fixtures/broken'] },
  js.configs.recommended,
  tseslint.configs.strict,
  // TypeScript knows the globals, and `void` is how a call says that it has no result.
  { rules: { 'no-undef': 'off', '@typescript-eslint/no-invalid-void-type': 'off' } },
  {
    files: SOURCE,
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { layout: { rules: { 'import-direction': importDirection } } },
    rules: {
      'layout/import-direction': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/explicit-module-boundary-types': 'error',
    },
  },
  {
    files: ['core/protocol/**/*.ts'],
    rules: {
      'no-restricted-globals': [
        'error',
        'Date',
        'performance',
        'process',
        'setTimeout',
        'setInterval',
        'fetch',
        'Buffer',
      ],
      'no-restricted-properties': [
        'error',
        { object: 'Math', property: 'random' },
        { property: 'randomBytes' },
        { property: 'getRandomValues' },
      ],
    },
  },
  {
    files: ['test/**'],
    rules: { '@typescript-eslint/no-explicit-any': 'off', '@typescript-eslint/no-non-null-assertion': 'off' },
  },
);
