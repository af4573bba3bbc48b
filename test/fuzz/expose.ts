// Loaded first, so that each module with codecs also exports those that it keeps to itself.
import { registerHooks } from 'node:module';

export const hasCodecs = (source: string) => /from '[./\w]*\/codec\.ts'/.test(source);

registerHooks({
  load(url, context, next) {
    const loaded = next(url, context);
    const source =
      /\.ts$/.test(url) && !url.includes('/test/') ? Buffer.from(loaded.source as string).toString() : '';
    if (!hasCodecs(source)) return loaded;
    const names = [...source.matchAll(/^const (\w+)/gm)].map(([, name]) => name);
    return { ...loaded, source: `${source}\nexport const kept = { ${names.join()} };` };
  },
});
