import { chromium } from 'playwright-core';
import { run } from '../../dist/system/programs.js';

export async function openBrowser(t, viewport = { width: 1360, height: 900 }) {
  const executablePath = process.env.CHROMIUM ?? (await run('which', ['chromium'])).trim();
  // It may look up no name, so nothing that it does by itself leaves the machine.
  const args = [
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-quic',
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  ];
  const browser = await chromium.launch({ executablePath, args });
  t.teardown(() => browser.close());
  const page = await browser.newPage({ viewport });
  const [urls, errors] = [[], []];
  page.on('request', (request) => urls.push(request.url())).on('pageerror', (error) => errors.push(error.message));
  page.setDefaultTimeout(60_000);
  return { page, urls, errors };
}
