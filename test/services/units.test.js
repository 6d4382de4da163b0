// The packages' units, as systemd itself reads them.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { attempt } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

/** The units that migrate or stop guests at shutdown, each with some of what its own package orders it after. */
const GUESTS = {
  'pve-ha-lrm.service': 'network.target pve-cluster.service corosync.service',
  'pve-guests.service': 'pve-ha-lrm.service',
  'libvirt-guests.service': 'network.target libvirtd.service',
};
const DAEMONS = ['qshare-agent', 'qshare-allocator'];

// systemd stops units in the reverse of the order in which it starts them.
test('guests migrate or stop before the agent and the allocator do, and those before the network', async (t) => {
  const file = scratch(t);
  const hardening = readFileSync('packaging/hardening.conf', 'utf8');
  for (const name of DAEMONS) {
    const unit = readFileSync(`packaging/${name}/service`, 'utf8').replace('@HARDENING@', () => hardening);
    file(`${name}.service`, unit.replace(/\/usr\/bin\/qshare/g, '/bin/true'));
  }
  for (const [name, after] of Object.entries(GUESTS))
    file(name, `[Unit]\nAfter=${after}\n[Service]\nExecStart=/bin/true\n`);
  const units = [...DAEMONS.map((name) => `${name}.service`), ...Object.keys(GUESTS)];
  file('node.target', `[Unit]\nWants=network.target ${units.join(' ')}\n`);

  const env = { ...process.env, SYSTEMD_UNIT_PATH: `${file('')}:`, SYSTEMD_LOG_LEVEL: 'debug' };
  const { status, stdout, stderr } = await attempt('systemd-analyze', ['verify', '--man=no', 'node.target', ...units], {
    env,
  });
  t.is(status, 0, stderr.slice(-2000));
  t.notRegex(stderr, /ordering cycle/);
  const startsAfter = (unit) => {
    const dump = stdout.split('-> Unit ').find((text) => text.startsWith(`${unit}:`));
    return [...dump.matchAll(/^\s*After: (\S+)/gm)].map(([, other]) => other);
  };
  for (const daemon of DAEMONS) {
    for (const unit of Object.keys(GUESTS))
      t.true(startsAfter(unit).includes(`${daemon}.service`), `${unit}, ${daemon}`);
    t.true(startsAfter(`${daemon}.service`).includes('network.target'));
  }
});
