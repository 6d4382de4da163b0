import test from 'ava';
import { readFileSync } from 'node:fs';
import { desiredTenants, desiredVms } from '../../dist/agent/desired.js';
import { Keeper } from '../../dist/agent/keeper.js';
import { markOutdated, recall, remember } from '../../dist/agent/memory.js';
import { UsageMeter } from '../../dist/agent/reports/usage.js';
import { scratch } from '../support/cli.js';

const STORED = readFileSync('test/fixtures/agent-1.json', 'utf8');

test('a state file of format 1 opens whole, and a damaged one is refused and kept', async (t) => {
  const file = scratch(t);
  file('agent.json', STORED);
  const { attachments, state } = recall(file(''));
  t.deepEqual([...attachments], [['vnet0', { tenant: 'db' }]]);
  t.like(state, JSON.parse(STORED).state);

  const path = file('agent.json', STORED.slice(0, 50));
  t.throws(() => recall(file('')), { message: /cannot read .*agent.json/ });
  t.is(readFileSync(path, 'utf8'), STORED.slice(0, 50));
});

test('an outdated state file yields to the kernel, and keeps what the kernel cannot know', (t) => {
  const folder = scratch(t)('');
  const macs = ['02:00:00:00:00:01'];
  const stored = { same: 'db', aliased: 'old', moved: 'db', detached: 'db', rebooting: 'db' };
  remember(folder, {
    attachments: new Map(Object.entries(stored).map(([name, tenant]) => [name, { tenant, macs }])),
    state: { ...JSON.parse(STORED).state, aliases: { old: 'db' } },
  });
  markOutdated(folder);
  const inKernel = { same: 'db', aliased: 'db', moved: 'web', added: 'web' };
  const vms = Object.entries(inKernel).map(([label, tenant], i) => ({ ifindex: i + 1, label, tenant }));
  const interfaces = [...Object.keys(inKernel), 'detached'].map((name) => ({ name }));
  const { attachments, state } = new Keeper(folder, { host: {}, vms }, interfaces).memory;
  t.is(state, undefined);
  t.deepEqual(Object.fromEntries(attachments), {
    same: { tenant: 'db', macs },
    aliased: { tenant: 'db', macs },
    moved: { tenant: 'web' },
    added: { tenant: 'web' },
    rebooting: { tenant: 'db', macs },
  });
});

test('a VM whose tenant is gone never counts as the host', (t) => {
  const vms = desiredVms(new Map([['vnet1', { tenant: 'gone' }]]), [{ ifindex: 5, name: 'vnet1' }], []);
  t.like(desiredTenants(JSON.parse(STORED).state, vms)[1], { name: 'gone', dscp: 61, reservationBps: 1000 });
});

test('usage starts from a baseline, and survives a counter that starts again', (t) => {
  const meter = new UsageMeter();
  const sample = (txBytes, atMs) =>
    meter.sample([{ ifindex: 1, tenant: 'a', counters: { txBytes, rxBytes: 0 } }], atMs);
  sample(1e12, 0);
  t.is(meter.rates.size, 0);
  sample(1e12 + 1000, 1000);
  t.like(meter.rates.get('a'), { txBps: 8000 });
  sample(500, 2000);
  t.like(meter.rates.get('a'), { txBps: 4000 });
});
