// `npm run vectors` rewrites the corpus. docs/protocol.md describes its files.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { corpus } from './corpus.ts';

for (const [name, text] of Object.entries(corpus())) writeFileSync(join(import.meta.dirname, name), text);
