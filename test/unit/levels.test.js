// Static and fifo switches, as far as they can be tested without traffic.
import test from 'ava';
import { plan } from '../../dist/binding/plan.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, racksFile, tenantOf } from '../support/fabrics.js';

for (const driver of ['static', 'fifo']) {
  test(`a ${driver} switch can have 85% of a link reserved, lends no queue, and needs no pins`, (t) => {
    const fabric = fabricOf(racksFile([1, 1], { spines: 2, device: { driver, queues: 4 } }));
    const { tenants, ports } = plan(fabric, [
      tenantOf('a', 850e6, { h1: 1, h2: 1 }),
      tenantOf('b', 1e6, { h1: 1, h2: 1 }),
    ]);
    t.like(tenants, [{ admitted: true, queue: 'shared', paths: 'all' }, { admitted: false }]);
    const weightsOf = (planned) => planned.map(({ queues }) => queues.map(({ weight, dscp }) => [weight, dscp]));
    t.deepEqual(weightsOf(ports), weightsOf(plan(fabric, []).ports));
    t.throws(() => fabricOf(racksFile([1], { device: { driver, remote: true } })), { message: /has no agent/ });
  });
}

test('in a mixed fabric, a tenant that keeps to live switches still has a queue, and never the DSCP of excess', (t) => {
  const file = racksFile([2, 1], { dscpPool: '1-4' });
  file.switches.tor2.driver = 'static';
  const tenants = [
    { h1: 1, h2: 1 },
    { h1: 1, h2: 1 },
    { h1: 1, h3: 1 },
  ].map((hosts, i) => tenantOf(`t${i}`, 1e6, hosts));
  t.deepEqual(
    plan(fabricOf(file), tenants).tenants.map(({ dscp }) => dscp),
    [1, 4, 4],
  );
});

test('every format names each port and class, can be undone, and is refused for a switch that is not static', async (t) => {
  const file = racksFile([1, 1], { gateways: { fw: {} }, device: { driver: 'static' } });
  file.links.push({ ends: ['fw:eth0', 'tor1:swp48'], speed: '1Gbit' });
  file.switches.tor2.driver = 'fifo';
  const path = scratch(t)('fabric.json', file);
  const config = (...flags) => qshare(['fabric', 'config', path, '--switch', ...flags]);
  const expected = {
    table: [/reserved +90 +63/, /enters by swp48 to 0/, /VXLAN/],
    linux: [/dev swp49 .* rate 900000000bit/, /device "swp48"/, /vxlan tos inherit/],
    switchdev: [
      /swp1 default-prio 0 dscp-prio 48:6 63:5 61:0 59:1/,
      /swp48 .* 63:0/,
      /quanta 1500 27000 900 600 priomap 2 3 2 2 2 1 0 2/,
    ],
    nvue: [
      /dscp 63 switch-priority 5/,
      /traffic-class 5 bw-percent 90/,
      /swp48 acl qshare-ipv6 inbound/,
      /dscp action copy/,
    ],
    eos: [
      /qos map dscp 63 to traffic-class 5/,
      /tx-queue 5\n +no priority\n +bandwidth percent 90/,
      /swp48\n.*\n +service-policy/,
    ],
  };
  for (const [format, patterns] of Object.entries(expected)) {
    const { stdout } = await config('tor1', '--format', format);
    for (const pattern of [...patterns, /To undo it/]) t.regex(stdout, pattern);
  }
  t.regex((await config('tor1', '--format', 'NVUE', '--undo')).stdout, /^nv unset interface swp1/);
  for (const [flags, message] of [
    [['tor2'], /needs no configuration/],
    [['tor9'], /no switch called/],
    [['tor1', '--format', 'ios'], /not one of/],
  ]) {
    const { status, stderr } = await config(...flags);
    t.is(status, 2);
    t.regex(stderr, message);
  }
});
