// Two leaves and two spines that run real FRR.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt } from '../../dist/system/programs.js';
import { countFrom, SPEED_BPS, startContest } from '../support/contest.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode } from '../support/frames.js';
import { ping, startLab } from '../support/labs.js';
import { IS_LONG } from '../support/long.js';
import { capture } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPINES = ['spine1', 'spine2'];
const LEAST_PORTS = IS_LONG ? 20 : 4;

/** The hosts' links are fast, so tenants meet between the switches, where only the outer header's DSCP tells them apart. */
function fileOf(racks, paths) {
  const file = racksFile(racks, { spines: 2, speed: `${SPEED_BPS}bit`, paths, expressShare: 0 });
  for (const link of file.links) if (link.ends[0].startsWith('h')) link.speed = `${4 * SPEED_BPS}bit`;
  return file;
}

test(`under EVPN with all, one flow has its guarantee from ${LEAST_PORTS} source ports, and a second after its spine dies`, async (t) => {
  const contest = await startContest(t, fileOf([1, 1], 'all'), 'h2', SPINES, { network: 'evpn' });
  const tries = [];
  const ways = () => [...new Set(tries.map(({ way }) => way))].sort();
  while (tries.length < LEAST_PORTS || (ways().length < SPINES.length && tries.length < 20)) {
    tries.push(await contest.tryFlow());
    tries.at(-1).flow.stop();
  }
  const least = Math.min(...tries.map(({ share }) => share));
  t.true(least >= 0.97, `${least}`);
  t.deepEqual(ways(), SPINES);
  const afterLoss = await contest.cut(await contest.flowBy('spine1'), 'spine1', ['swp1', 'swp2']);
  t.log({ least, afterLoss });
  t.true(afterLoss >= 0.97);
});

async function dscpOf(lab, host) {
  const to = lab.vm('db', host);
  await until('the path works', async () => (await ping(lab.vm('db', 'h1'), to.ip, '-c', '1')).length);
  const stop = await capture(lab.hosts[host].netns, 'eth0', { filter: 'ip and greater 500 and not udp port 7472' });
  await ping(lab.vm('db', 'h1'), to.ip, '-c', '1', '-s', '500');
  return decode((await stop())[0]).dscp;
}

for (const [network, cause] of [
  ['evpn', /^tor\d cannot keep it to up\d/],
  ['vxlan', /^h\d sends it through a tunnel/],
]) {
  test(`with ${network}, a pinned tenant is not called enforced, and its tag stays in its rack`, async (t) => {
    const lab = await startLab(fileOf([2, 1]), [tenantOf('db', 1e6, { h1: 1, h2: 1, h3: 1 })], { network });
    t.teardown(lab.stop);
    const db = await lab.tenant('db');
    t.false(db.enforced);
    t.regex(db.unpinned, cause);
    await until('its hosts have heard', async () =>
      (await lab.allocator.status()).hosts.every(({ current }) => current),
    );
    t.is(await dscpOf(lab, 'h2'), db.dscp);
    t.is(await dscpOf(lab, 'h3'), 61, 'best effort');
  });
}

test('a pin on a VM that BGP announces by a host route is steady, holds, and is not announced', async (t) => {
  const lab = await startLab(fileOf([1, 1]), [tenantOf('db', 1e6, { h1: 1, h2: 1 })], { network: 'bgp' });
  t.teardown(lab.stop);
  const [from, to] = [lab.vm('db', 'h1'), lab.vm('db', 'h2')];
  const ipOn = async (name, ...words) =>
    (await attempt('timeout', ['3', 'ip', '-n', lab.switches[name].netns, ...words])).stdout;
  await until('it is pinned', async () =>
    (await ipOn('tor1', 'route', 'show', 'table', 'all', 'proto', '81')).includes(to.ip),
  );
  await sleep(1000);
  t.is(await ipOn('tor1', 'monitor', 'route'), '');

  const db = await lab.tenant('db');
  t.true(db.enforced);
  const counts = await countFrom(lab, SPINES, from.ip);
  for (let i = 0; i < 10; i++)
    await attempt('ip', ['netns', 'exec', from.netns, 'bash', '-c', `echo >/dev/udp/${to.ip}/${7000 + i}`]);
  t.deepEqual(
    await counts(),
    SPINES.map((spine) => (JSON.stringify(db.links).includes(spine) ? 10 : 0)),
  );
  for (const spine of SPINES) t.regex(await ipOn(spine, 'route', 'show', to.ip), /dev swp2 /);
  t.is(await dscpOf(lab, 'h2'), db.dscp);
});
