import test from 'ava';
import { AllocatorClient } from '../../dist/index.js';
import { generateFile, TOPOLOGIES } from '../../dist/simulator/topologies.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { openBrowser } from '../support/browser.js';
import { scratch } from '../support/cli.js';
import { credentialsIn } from '../support/credentials.js';
import { racksFile } from '../support/fabrics.js';

const MARKUP = '<img src=x onerror="document.title=1"> <b>bold</b> &amp;';

test('the page needs a token, shows markup as text, loads nothing from elsewhere, and says when the allocator goes', async (t) => {
  const file = scratch(t);
  const { admin, reader } = await credentialsIn(file);
  const { api, kill } = await startAllocator(t, racksFile([2, 2], { device: { driver: 'none' } }), {
    file,
    flags: ['--access', file('access.json')],
  });
  await new AllocatorClient(api, { token: admin }).addAll([
    { name: 'web', vms: 2, guarantee: '50Mbit', hosts: { h1: 1, h2: 1 } },
    { name: 'db', description: MARKUP, vms: 2, guarantee: '200Mbit', hosts: { h1: 1, h3: 1 } },
  ]);
  const { page, urls, errors } = await openBrowser(t);
  await page.goto(api);
  for (const [token, sign] of [
    ['wrong', 'unknown or revoked'],
    [reader, 'Busiest ports'],
  ]) {
    t.notRegex(await page.content(), /tor1/);
    await page.getByLabel('Token').fill(token);
    await page.keyboard.press('Enter');
    await page.getByText(sign).waitFor();
  }
  await page.locator('#tenants').getByRole('link', { name: 'db' }).click();
  await page.locator('#tenant').getByText(MARKUP, { exact: true }).waitFor();
  t.is(await page.locator('#tenants small').getByText(MARKUP, { exact: true }).count(), 1);
  t.deepEqual([await page.locator('main img, main b').count(), await page.title()], [0, 'QShare']);
  await page.locator('#fabric table').getByRole('link', { name: 'tor1:swp1' }).click();
  await page.locator('#port').getByText('Reserved: 250 Mbit/s of 1 Gbit/s').waitFor();

  await kill();
  await page.getByRole('alert').getByText('does not answer').waitFor();
  t.deepEqual([errors, urls.filter((url) => !url.startsWith(api) || url.includes(reader))], [[], []]);
});

test('in observe the page shows the mode, who sends what, the full port, and each problem with its cure', async (t) => {
  const fabric = racksFile([2], { device: { driver: 'fifo' } });
  const allocator = await startAllocator(t, fabric, { flags: ['--first-mode', 'observe', '--interval', '1min'] });
  const agent = scriptedAgent(t, allocator, 'h1');
  const { report } = agent;
  agent.report = () =>
    report({
      tenants: [{ name: 'lab', attached: 1, txBps: 0, rxBps: 0, bestEffortBps: 950e6 }],
      links: [{ name: 'eth0', txBps: 960e6, rxBps: 0, speedBps: 1e9 }],
      problems: [{ code: 'disk', message: MARKUP }],
    });
  const { page, errors } = await openBrowser(t);
  await page.goto(allocator.api);
  await page.locator('#traffic').getByText('h1:eth0 to tor1:swp1 is full: 960 Mbit/s of 1 Gbit/s').waitFor();
  const textOf = (selector) => page.locator(selector).textContent();
  t.regex(await textOf('#counts'), /^Mode: observe/);
  t.regex(await textOf('#traffic table'), /labpool, no tenant950 Mbit/);
  t.true((await textOf('#problems')).includes(`h1: ${MARKUP} diskMake room`));
  t.deepEqual(errors, []);
});

test('at 1,024 hosts every link is drawn, and any tenant can be found', async (t) => {
  const fabric = generateFile({ kind: 'fat-tree', ...TOPOLOGIES['fat-tree'].parse({}) });
  const { api, client } = await startAllocator(t, fabric);
  await client.addAll(
    Array.from({ length: 200 }, (_, i) => ({ name: `t${i}`, vms: 8, guarantee: '50Mbit', survivability: 0.5 })),
  );
  const { page, errors } = await openBrowser(t);
  await page.goto(api);
  await page.getByText('Search for the other 185').waitFor();
  t.is(await page.locator('#fabric svg a').count(), fabric.links.length);
  await page.getByRole('searchbox').fill('T199');
  await page.locator('#tenant h2').getByText('t199').waitFor();
  t.deepEqual(errors, []);
});
