// A real libvirtd and QEMU for each of a lab's hosts, from a Debian root whose changes go to memory.
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { run } from '../../dist/system/programs.js';
import { hostRoot } from '../../scripts/roots.js';
import { ownedBy, uuidOf } from './libvirt.js';
import { inside } from './sandbox.js';
import { startServer } from './servers.js';
import { until } from './until.js';

/** The lab's folder keeps its path inside, so that each libvirtd reaches the others' sockets. */
const ENTER = `lower=$1 own=$2 status=$3 lab=$4 name=$5; root=$own/root
mount -t overlay -o "lowerdir=$lower,upperdir=$own/upper,workdir=$own/work" overlay "$root"
mkdir -p "$root/run/libvirt/qemu" "$root$lab"
mount --bind "$lab" "$root$lab"; mount --bind "$status" "$root/run/libvirt/qemu"
mount -t proc proc "$root/proc"; mount -t sysfs sysfs "$root/sys"; mount --rbind /dev "$root/dev"
echo "$name" >/proc/sys/kernel/hostname
exec chroot "$root" /usr/sbin/libvirtd`;

const QEMU_SETTINGS = `user = "root"
group = "root"
security_driver = "none"
cgroup_controllers = []
namespaces = []
stdio_handler = "file"
remember_owner = 0
seccomp_sandbox = 0
`;

const tinyDomain = (n, tenant) => `<domain type="qemu"><name>tiny${n}</name><uuid>${uuidOf(n)}</uuid>
  <metadata>${ownedBy(tenant)}</metadata><memory unit="MiB">8</memory>
  <os><type arch="i686" machine="pc">hvm</type><kernel>/tiny-guest</kernel></os>
  <devices><emulator>/usr/bin/qemu-system-i386</emulator><controller type="usb" model="none"/><memballoon model="none"/>
    <interface type="bridge"><source bridge="qs-bridge"/><mac address="02:00:00:00:00:0${n}"/><target dev="tiny${n}"/>
      <model type="virtio"/><driver name="qemu"/><rom enabled="no"/></interface>
  </devices>
</domain>`;

/** Resolves with `virsh` for that host, `create` to start a tiny VM there, and the `uri` by which another host reaches it. */
export async function startLibvirtd(t, lab, name) {
  const folder = dirname(lab.env.QSHARE_LAB);
  const [own, status] = [join(folder, `libvirtd-${name}`), join(folder, `libvirt-${name}`)];
  for (const path of [status, ...['root', 'work', 'upper/etc/libvirt'].map((part) => join(own, part))])
    mkdirSync(path, { recursive: true });
  const number = Object.keys(lab.hosts).indexOf(name) + 1;
  const settings = `unix_sock_dir = "${own}"\nauth_unix_rw = "none"\nhost_uuid = "${uuidOf(100 + number)}"\n`;
  writeFileSync(`${own}/upper/etc/libvirt/libvirtd.conf`, settings);
  writeFileSync(`${own}/upper/etc/libvirt/qemu.conf`, QEMU_SETTINGS);
  copyFileSync('build/test/tiny-guest', `${own}/upper/tiny-guest`);

  const words = ['unshare', '--mount', '--uts', 'sh', '-ec', ENTER, 'sh', await hostRoot(), own, status, folder, name];
  const server = startServer(t, ...inside(lab.hosts[name].netns, ...words), { env: lab.env });
  t.teardown(() => t.passed || t.log(server.log().replace(/.*dev\/kvm.*\n/g, '')));
  const uri = `qemu+unix:///system?socket=${own}/libvirt-sock`;
  const virsh = (...args) =>
    run('nsenter', [`--target=${server.pid}`, '--mount', '--root', '--wd', 'virsh', '-c', uri, ...args]);
  const isReady = () => virsh('version').catch(() => false);
  await until(`libvirtd on ${name} answers`, isReady, 600_000);
  function create(n, tenant, ...flags) {
    writeFileSync(`${own}/tiny${n}.xml`, tinyDomain(n, tenant));
    return virsh('create', ...flags, `${own}/tiny${n}.xml`);
  }
  return { uri, virsh, create };
}
