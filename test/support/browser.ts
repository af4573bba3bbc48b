import { type Browser, type BrowserContextOptions, chromium } from 'playwright-core';
import { afterAll, expect, onTestFinished } from 'vitest';

const CHROMIUM = process.env.CHROMIUM ?? '/usr/bin/chromium';

/** One Chromium for a file. A test fails if its page throws, breaks its policy or asks anything of another origin. */
export function sharedBrowser() {
  let launched: Promise<Browser> | undefined;
  afterAll(async () => (await launched)?.close());
  return async (link: string, options: BrowserContextOptions = {}) => {
    const context = await (
      await (launched ??= chromium.launch({ executablePath: CHROMIUM }))
    ).newContext(options);
    const [page, { origin }] = [await context.newPage(), new URL(link)];
    const faults: string[] = [];
    page.setDefaultTimeout(60_000);
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('dialog', (dialog) => faults.push(`A script ran: ${dialog.message()}`));
    page.on('request', (request) => new URL(request.url()).origin !== origin && faults.push(request.url()));
    page.on('console', (line) => /Content.Security.Policy/i.test(line.text()) && faults.push(line.text()));
    onTestFinished(async () => {
      await context.close();
      expect(faults).toEqual([]);
    });
    await page.goto(link);
    return page;
  };
}
