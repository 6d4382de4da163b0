// What each host of a large tenant is sent.
import test from 'ava';
import { pageIdsIn, PageShelf } from '../../dist/protocol/rosters.js';
import { coveredBy, scriptedAgent, startAllocator } from '../support/allocator.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const HOSTS = 300;
const ipOf = (i) => `10.0.${i >> 8}.${i & 255}`;
const macOf = (i, last = 0) => `52:54:00:0${i >> 8}:${(i & 255).toString(16).padStart(2, '0')}:0${last}`;

test('a host is sent only the page that has changed', async (t) => {
  const fabric = racksFile([100, 100, 100], { speed: '10Gbit', device: { driver: 'none', queues: 1 } });
  const allocator = await startAllocator(t, fabric, { flags: ['--interval', '30s'] });
  const names = Object.keys(fabric.hosts);
  const agents = names.map((name, i) => {
    const agent = scriptedAgent(t, allocator, name);
    agent.address = { ip: ipOf(i), port: 7472 };
    agent.own = { macs: [], ips: [ipOf(i)], subnets: [], routerMacs: [] };
    agent.vms = [{ tenant: 'large', id: 'tap', macs: [macOf(i)] }];
    return agent;
  });
  const [today] = agents;
  const hosts = Object.fromEntries(names.map((name) => [name, 1]));
  await allocator.client.add({ name: 'large', vms: HOSTS, guarantee: '1Mbit', hosts });
  const shelf = new PageShelf();
  let [opened, read] = [undefined, 0];
  const knows = (mac) => {
    for (const { state, pages } of today.messages.slice(read)) opened = shelf.open(state, 'h1', pages);
    read = today.messages.length;
    return coveredBy(opened?.tenants[0]).includes(mac);
  };
  const isSettled = async () => (await allocator.client.show('large')).gaps.every(({ state }) => state !== 'pending');
  await until(
    'every host is listed',
    async () => names.every((_, i) => knows(macOf(i))) && (await isSettled()),
    60_000,
  );

  const heard = today.messages.length;
  agents.at(-1).vms[0].macs = [macOf(HOSTS - 1, 1)];
  await agents.at(-1).report();
  await until('the new address is known', async () => knows(macOf(HOSTS - 1, 1)) && (await isSettled()));
  t.deepEqual(
    today.messages.slice(heard).map(({ pages = {} }) => Object.keys(pages).length),
    [1],
  );
  t.true(4 * JSON.stringify(today.state).length < JSON.stringify(opened).length);
  t.deepEqual(
    coveredBy(opened.tenants[0]),
    names.map((_, i) => macOf(i, Number(i === HOSTS - 1))),
  );
  t.deepEqual(Object.keys(opened.rates.places), names);
  t.is(opened.feedback.addresses.h300.ip, ipOf(HOSTS - 1));
  t.is(new PageShelf().open(today.state, 'h1'), undefined);

  const pagesSince = (count) => today.messages.slice(count).map(({ pages = {} }) => Object.keys(pages).length);
  const beforeLoss = today.messages.length;
  await today.report({ lacksPages: true });
  await until('a host that has lost its pages is sent them', () =>
    pagesSince(beforeLoss).includes(pageIdsIn(today.state).length),
  );

  await allocator.kill();
  const beforeRestart = today.messages.length;
  const { epoch } = today.state.generation;
  await startAllocator(t, fabric, { file: allocator.file, flags: ['--interval', '30s', '--agents', allocator.agents] });
  await today.report();
  await until('it hears from the new allocator', () => today.state.generation.epoch > epoch);
  t.deepEqual(new Set(pagesSince(beforeRestart)), new Set([0]));
});
