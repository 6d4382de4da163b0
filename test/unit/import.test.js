import test from 'ava';
import { readFileSync } from 'node:fs';
import { qshare, scratch } from '../support/cli.js';
import { dataPath, withData } from '../support/servers.js';

async function imported(t, ...args) {
  const { status, stdout, stderr } = await qshare(['fabric', 'import', ...args]);
  t.is(status, 0, stderr);
  const file = scratch(t);
  const checked = await qshare(['fabric', 'check', file('fabric.yaml', stdout), '--json', '--svg', file('fabric.svg')]);
  return { stdout, stderr, review: JSON.parse(checked.stdout), svg: readFileSync(file('fabric.svg'), 'utf8') };
}

withData(test)('a containerlab file imports, and is drawn', async (t) => {
  const { review, stdout, svg } = await imported(t, dataPath('topologies/clos01.clab.yml'), '--speed', '25G');
  t.like(review, { hosts: 2, links: 4, switches: [{ name: 'spine', layer: 2, down: ['leaf1', 'leaf2'] }] });
  t.regex(stdout, /client1:eth1.*leaf1:e1-2.*25Gbit/);
  t.is(svg.match(/<path/g).length, 4);
});

withData(test)('a PTM file imports, and each of its cables is kept or has a reason', async (t) => {
  const { review, stderr } = await imported(t, dataPath('topologies/customer_topology.dot'));
  t.like(review, { hosts: 6, links: 16, multipath: true });
  t.is(
    review.links + stderr.match(/left out \S+ – /g).length,
    readFileSync(dataPath('topologies/customer_topology.dot'), 'utf8').match(/ -- /g).length,
  );
  t.regex(stderr, /left out oob: it is for management/);
  t.regex(stderr, /left out server1:eth2 – r1-leaf-b:swp1: a host has one uplink/);
});

test('LLDP from several machines is joined, with the speeds that it has', async (t) => {
  const file = scratch(t);
  const neighbour = (name, chassis, port, mau) => ({
    name,
    chassis: [{ name: [{ value: chassis }], capability: [{ type: 'Bridge', enabled: true }] }],
    port: [
      {
        id: [{ type: 'mac', value: '02:00:00:00:00:01' }],
        descr: [{ value: port }],
        'auto-negotiation': mau && [{ current: [{ value: mau }] }],
      },
    ],
  });
  const json0 = (...neighbours) => ({ lldp: [{ interface: neighbours }] });
  const leaf = file(
    'leaf1.json',
    json0(neighbour('swp1', 'h1.example.org', 'eno1'), neighbour('swp2', 'h2', 'eno1'), { name: 'swp3' }),
  );
  const host = file('out', json0(neighbour('eno1', 'leaf1', 'swp1', '1000BaseTFD - Four-pair Category 5 UTP')));
  const { stdout, stderr, review } = await imported(t, leaf, `h1=${host}`);
  t.like(review, { hosts: 2, links: 2 });
  t.regex(stdout, /h1:eno1.* 1Gbit.*\n.*h2:eno1.* 10Gbit/);
  t.regex(stderr, /left out leaf1:swp3: its neighbour does not give/);
  t.regex(
    (await qshare(['fabric', 'import', file('x.json', { lldp: { interface: {} } })])).stderr,
    /x.json:1: is not the output of "lldpctl -f json0"/,
  );
});

test('odd cabling is left out, a UTF-16 file reads, and a broken one names its line', async (t) => {
  const file = scratch(t);
  const dot =
    'graph g {\r\n "a":"eth0" -- "s":"swp1"\r\n "s":"swp2" -- "s":"swp3"\r\n "b":"eth0" -- "c":"eth0"\r\n x -- y\r\n}\r\n';
  const { review, stderr } = await imported(t, file('g.dot', Buffer.from(`\ufeff${dot}`, 'utf16le')));
  t.is(review.links, 1);
  for (const reason of [/a node to itself/, /two hosts/, /edge on line 5/, /left out b: no cable/])
    t.regex(stderr, reason);
  for (const [text, cause] of [
    ['graph g {\n\n a -- }', /bad:3: is not valid dot/],
    [`graph {${'{'.repeat(9999)}`, /nested more than 32/],
    ['hello', /say which with --format/],
  ]) {
    const { status, stderr: message } = await qshare(['fabric', 'import', file('bad', text)]);
    t.is(status, 2);
    t.regex(message, cause);
  }
});
