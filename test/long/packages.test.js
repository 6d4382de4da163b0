// The Debian packages, as docs/operating.md has an operator use them.
import test from 'ava';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { inRoot } from '../../dist/lab/guest/debian.js';
import { attempt, run } from '../../dist/system/programs.js';
import { builderRoot } from '../../scripts/roots.js';
import { scratch } from '../support/cli.js';
import { bootDebian } from '../support/debian-guest.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const UNITS = 'qshare-allocator qshare-agent qshare-switch-agent';

const NETWORK = `cd /etc/systemd/network
cable() { printf '[NetDev]\\nName=%s\\nKind=veth\\n[Peer]\\nName=%s\\n' "$1" "$2" >"$1.netdev"; }
cable up0 swp1; cable far0 swp2
printf '[NetDev]\\nName=br0\\nKind=bridge\\n' >br0.netdev
printf '[Match]\\nName=up0\\n[Network]\\nBridge=br0\\n' >1.network
printf '[Match]\\nName=br0\\n[Network]\\nAddress=192.0.2.1/24\\nConfigureWithoutCarrier=yes\\n' >2.network
printf '[Match]\\nName=swp* far0\\n[Network]\\nLinkLocalAddressing=no\\n' >3.network
systemctl restart systemd-networkd
until [ "$(ip link show | grep -c 'state UP')" = 5 ] && ! ip route | grep -q linkdown; do sleep 1; done`;

const domain = (name) => `virsh create /dev/stdin <<'XML'
<domain type="qemu"><name>${name}</name><memory unit="MiB">32</memory><os><type arch="x86_64" machine="pc">hvm</type></os>
  <metadata><any:vm xmlns:any="urn:qshare:domain:1" tenant="db"/></metadata>
  <devices><controller type="usb" model="none"/><memballoon model="none"/>
    <interface type="bridge"><source bridge="br0"/><model type="virtio"/><driver name="qemu"/><rom enabled="no"/></interface>
  </devices>
</domain>
XML
virsh suspend ${name}`;

const UNPACK = 'mkdir /tmp/debs; cd /tmp/debs; tar -xf /dev/vdb';
const built = mkdtempSync(`${tmpdir()}/qshare-packages-`);
const [debs, archive] = [`${built}/debs`, `${built}/debs.tar`];

test.before(async (t) => {
  t.timeout(30 * 60_000);
  await run(process.execPath, ['scripts/package.js', debs, '--debian', '13']);
  await run('tar', ['-cf', archive, '-C', debs, '.']);
});
test.after.always(() => rmSync(built, { recursive: true }));

test("Debian 13's lintian finds no error in the packages", async (t) => {
  t.timeout(20 * 60_000);
  const names = readdirSync(debs);
  const { status, stdout } = await attempt(...inRoot(await builderRoot(), debs, 'lintian', '--allow-root', ...names));
  t.log(stdout);
  t.deepEqual([names.length, status, stdout.match(/^E: .*/gm)], [6, 0, null]);
});

test("the packages for this machine's own Debian run with no Node installed", async (t) => {
  t.timeout(20 * 60_000);
  const file = scratch(t);
  await run(process.execPath, ['scripts/package.js', file('debs')]);
  const main = readdirSync(file('debs')).find((name) => name.startsWith('qshare_'));
  await run('dpkg', ['-x', file(`debs/${main}`), file('root')]);
  const home = file('root/usr/lib/qshare');
  t.regex(await run(`${home}/node`, [`${home}/dist/bin/qshare.js`, 'keys', 'make', file('key')]), /\S{40}/);
});

/** As Proxmox sets a node up, with a corosync that listens. */
const clustered = (number) => `ip link add vmbr0 up type bridge; ip link set eth0 up master vmbr0
ip address add 192.0.2.${number}/24 dev vmbr0
systemd-run node -e "require('dgram').createSocket('udp4').bind(5405, '192.0.2.${number}')"
until ss -Hlun | grep -q :5405; do sleep 1; done; ${UNPACK}`;

test('three hosts go from packages to a protected cluster network in two commands each, and one more to enforce', async (t) => {
  t.timeout(60 * 60_000);
  const file = scratch(t);
  const ports = [];
  const hosts = [];
  for (const number of [1, 2, 3]) {
    hosts.push(await bootDebian(t, archive, file(`console${number}`), { number, ports }));
    await hosts.at(-1).sh(clustered(number));
  }
  const [first, ...others] = hosts;
  const install = 'cd /tmp/debs; apt-get install -y ./qshare_*.deb ./qshare-agent_*.deb';
  await Promise.all(hosts.map((host) => host.sh(`${install} ${host === first ? './qshare-allocator_*.deb' : ''}`)));

  const said = await first.sh('qshare init');
  t.log(said);
  const [join] = /qshare join \S+/.exec(said);
  for (const host of others) t.regex(await host.sh(join), /Joined as h\d, with the uplink eth0/);

  t.regex(said, /qshare mode enforce/);
  t.like(JSON.parse(await first.sh('qshare mode --json')), { mode: 'observe' });
  for (const host of hosts) t.notRegex(await host.sh('tc qdisc show dev eth0'), / 5153: root/);
  const enforce = () => first.sh('qshare mode enforce').catch(() => false);
  await until('the hosts hear each other', enforce, 300_000);

  const isProtected = async () => {
    const status = JSON.parse(await first.sh('qshare status --json'));
    return status.services.some(({ name, vms, enforced }) => name === 'corosync' && vms === 3 && enforced) && status;
  };
  const status = await until('corosync is enforced', isProtected, 300_000);
  t.deepEqual(
    status.hosts.map(({ name, problems }) => [name, problems]),
    ['h1', 'h2', 'h3'].map((name) => [name, []]),
  );
  for (const host of hosts) t.regex(await host.sh('tc qdisc show dev eth0'), / 5153: root/);
});

// One machine is the allocator, h1 and the switch.
test('the packages install, build the module, attach guests, survive a reboot, and purge without a trace', async (t) => {
  t.timeout(60 * 60_000);
  const file = scratch(t);
  const guest = await bootDebian(t, archive, file('console'));
  const sh = (script) =>
    guest.sh(script).catch(async (error) => {
      t.log(
        await guest
          .sh("journalctl -n 60 --no-pager -u 'qshare*' -u libvirtd")
          .catch(() => readFileSync(file('console'), 'utf8')),
      );
      throw error;
    });
  const attached = async () => JSON.parse(await sh('qshare vm list --json')).vms.filter(({ present }) => present);
  const network = () => sh('tc qdisc show | grep -v vnet | sed "s/refcnt [0-9]*//" | sort; ip route');

  await sh(NETWORK);
  const before = await network();
  await sh(domain('old'));
  await sh(`${UNPACK}; dpkg -i *.deb`);
  t.regex(await sh('dkms status'), /^qshare\/.*: installed$/m);

  const fabric = racksFile([2], { device: { remote: true } });
  fabric.links[0].ends[0] = 'h1:up0';
  await sh(`cd /etc/qshare
    echo '${JSON.stringify(fabric)}' >fabric.yaml
    echo "allocatorKey: $(qshare keys show allocator.key)" | tee -a agent.yaml switch-agent.yaml
    echo 'switch: tor1' >>switch-agent.yaml
    qshare fabric check fabric.yaml
    systemctl start ${UNITS}
    qshare keys enrol h1 "$(qshare keys show agent.key)"
    qshare keys enrol tor1 "$(qshare keys show switch-agent.key)"
    qshare tenant add db --guarantee 100Mbit --hosts h1=2,h2=1`);
  await until('the guest from before is adopted', async () => (await attached()).length === 1, 120_000);

  // With the status files out of the agent's sight, only the hook can tell it.
  await sh(
    `echo 'libvirtDir: /nowhere' >>/etc/qshare/agent.yaml; systemctl reload qshare-agent qshare-allocator; systemctl restart libvirtd`,
  );
  await sh(domain('new'));
  t.like(await attached(), [
    { interface: 'vnet0', tenant: 'db' },
    { interface: 'vnet1', tenant: 'db' },
  ]);
  await sh('systemctl stop qshare-agent; systemctl restart libvirtd');
  t.regex(await sh('virsh list'), /old[^]*new/);
  await sh('systemctl start qshare-agent; virsh destroy new');
  t.like(JSON.parse(await sh('qshare vm list --json')).vms, [{ interface: 'vnet0' }, undefined]);
  t.regex(await sh('journalctl -u qshare-agent -p info -o cat'), /^\{"level":"info".*"reloaded"/m);
  const exposure = await sh(`systemd-analyze security ${UNITS} | grep Overall`);
  t.log(exposure);
  t.true([...exposure.matchAll(/: ([\d.]+)/g)].every(([, score]) => score < 4));

  await sh(`umask 077; cd /etc/qshare
    echo 'clouds: {own: {auth: {auth_url: "http://127.0.0.1:5000", username: a, password: b, project_name: c}}}' >clouds.yaml
    systemctl start qshare-neutron; rm clouds.yaml`);
  const isWaiting = async () => /no whole answer from Keystone/.test(await sh('journalctl -u qshare-neutron -o cat'));
  await until('the reconciler waits for OpenStack', isWaiting, 120_000);

  const settings = '--config /etc/qshare/allocator.yaml';
  await sh(`qshare store export ${settings} --out /root/qshare.json; systemctl stop qshare-allocator
    mv /var/lib/qshare/allocator /root/damaged; qshare store import /root/qshare.json ${settings} --force`);
  await guest.reboot();
  t.is(await sh(`systemctl is-active ${UNITS}`), 'active\n'.repeat(3));
  t.like(JSON.parse(await sh('qshare status --json')), {
    tenants: [{ name: 'db' }],
    hosts: [{ datapath: 'kmod', connected: true }],
  });
  t.is(await sh(`systemctl show -P NRestarts ${UNITS} | tr -d '\\n'`), '000');

  await sh('systemctl disable qshare-allocator');
  await guest.reboot();
  t.like(JSON.parse(await sh('qshare vm list --json')), { enforced: true, connected: false });
  t.regex(await sh('tc qdisc show'), /qshare 5153: dev up0/);
  t.regex(await sh('tc qdisc show'), /htb 5153: dev swp1/);

  await sh(`dpkg --purge ${UNITS} qshare-neutron qshare-dkms qshare`);
  t.is(await network(), before);
  t.is(
    await sh(
      'rm /etc/qshare/fabric.yaml; rmdir /etc/qshare; dkms status 2>/dev/null; ls -d /sys/module/qshare /var/lib/qshare /usr/lib/qshare 2>/dev/null || true',
    ),
    '',
  );
});
