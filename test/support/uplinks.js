// For labs where tenant "db" has a VM on each end of  h1 ── tor1 ── h2, and an expressShare of 0.
import { decode } from './frames.js';
import { ping } from './labs.js';
import { capture, ip } from './sandbox.js';
import { until } from './until.js';

/** Sends a ping with DSCP 46, and looks at what reaches the other VM. */
export async function assertTagged(t, lab, expected) {
  const [from, to] = [lab.vm('db', 'h1'), lab.vm('db', 'h2')];
  expected ??= (await until('db is enforced', () => lab.tenant('db').then((db) => db.enforced && db))).dscp;
  await until('the path works', async () => (await ping(from, to.ip, '-c', '1')).length);
  const stop = await capture(to.netns, 'eth0', { filter: 'icmp and greater 500' });
  await ping(from, to.ip, '-c', '1', '-s', '500', '-Q', String(46 << 2));
  t.deepEqual(
    (await stop()).map((frame) => decode(frame).dscp),
    [expected],
  );
}

/** `commands` makes h1's eth0 again, and is given the words that put a veth's other end in the switch. */
export async function remakeUplink(lab, commands) {
  const [host, device] = [lab.hosts.h1.netns, lab.switches.tor1.netns];
  await ip(device, 'link del swp1');
  await ip(host, ...commands(`peer name swp1 netns ${device}`), 'link set dev eth0 master qs-bridge up');
  await ip(device, 'link set dev swp1 master qs-bridge up');
}
