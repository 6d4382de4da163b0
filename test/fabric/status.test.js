// What status says of real traffic on a fifo switch. Tenant db sends from h1 to h2, and gw has no agent.
import test from 'ava';
import { qshare } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startFlows, startLab, stopFlows } from '../support/labs.js';
import { until } from '../support/until.js';

let lab;
const cli = (...words) => qshare(words, { env: lab.env });
const untilStatus = (what, find) => until(what, async () => find(await lab.allocator.status()));
const gapOfDb = (code) => untilStatus(code, ({ tenants: [db] }) => db.gaps.find((gap) => gap.code === code));

async function send(t, ...options) {
  const flows = await startFlows(...options);
  t.teardown(() => stopFlows(...flows));
}
const withinDb = () => ({ from: lab.vm('db', 'h1'), to: lab.vm('db', 'h2') });

test.before(async () => {
  const file = racksFile([3], { speed: '100Mbit', device: { driver: 'fifo' }, gateways: { gw: { agent: false } } });
  file.links.push({ ends: ['gw:eth0', 'tor1:swp48'], speed: '100Mbit' });

  const db = { ...tenantOf('db', 30e6, { h1: 1, h2: 1 }), limit: 30e6 };
  lab = await startLab(file, [db], { intervalMs: 500, mode: 'observe' });
});
test.after.always(() => lab?.stop());

test.serial('in observe, it shows who sends what and which port is full', async (t) => {
  await send(t, withinDb(), { from: lab.hosts.h3, to: lab.hosts.h2 });
  const { senders, fullPorts } = await untilStatus('the port is full', ({ traffic }) => {
    const busy = traffic.senders.filter(({ tx }) => tx > 10e6);
    return busy.length === 2 && traffic.fullPorts.length && { ...traffic, senders: busy };
  });
  t.deepEqual(senders.map(({ kind, name }) => `${kind} ${name}`).sort(), ['host h3', 'tenant db']);
  t.deepEqual(
    fullPorts.map(({ port }) => port),
    ['tor1:swp2'],
  );
});

test.serial('explain says that a tenant is at its limit', async (t) => {
  await lab.allocator.setMode({ mode: 'enforce' });
  await send(t, withinDb());
  await until('it is said', async () =>
    /at its "limit" of 30 Mbit/.test((await lab.allocator.explain('db')).heldBackBy),
  );
  t.is((await cli('status', '--check')).status, 0);
});

test.serial('it tells when a machine with no agent fills the port', async (t) => {
  await send(t, { ...withinDb(), udpBps: 5e6 }, { from: lab.gateways.gw, to: lab.hosts.h2, streams: 4 });
  t.like(await gapOfDb('flooded'), { node: 'tor1:swp2' });
});

test.serial("a host whose agent is dead touches db only once it fills db's port", async (t) => {
  await send(t, { ...withinDb(), udpBps: 5e6 });
  await lab.kill('h3');
  await untilStatus('h3 is silent', ({ problemDetails }) => problemDetails.some(({ code }) => code === 'silent'));
  t.like(await lab.tenant('db'), { health: 'enforced' });
  await send(t, { from: lab.hosts.h3, to: lab.hosts.h2, streams: 4 });
  t.like(await gapOfDb('crowded'), { node: 'h3' });
  t.is((await cli('status', '--check')).status, 1);
});
