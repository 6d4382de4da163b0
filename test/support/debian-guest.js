// A whole Debian 13 in QEMU, with systemd, DKMS and libvirt, and no way out. Its disk is cached, and changes to it are not kept.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { CPU_MODEL, cpuArgs } from '../../dist/lab/guest/cpu.js';
import { cached } from '../../dist/lab/guest/cache.js';
import { run, withSystemPath } from '../../dist/system/programs.js';
import { hostRoot } from '../../scripts/roots.js';

/** Runs each line that it is sent, in base64, and answers with the status and the output. */
const SHELL = `#!/bin/bash
until [ -e /dev/virtio-ports/shell ]; do sleep 0.2; done
exec 3<>/dev/virtio-ports/shell
echo ready >&3
while read -r line <&3; do
  base64 -d <<<"$line" >/run/job
  bash -e /run/job >/run/output 2>&1 </dev/null 3>&-
  echo "$? $(base64 -w0 /run/output)" >&3
done
`;
const KERNEL_ARGS =
  'root=/dev/vda rw console=ttyS0 quiet mitigations=off apparmor=0 nokaslr norandmaps tsc=reliable net.ifnames=0';
const NIC = 'virtio-net-pci,netdev=cable,speed=100,duplex=full,romfile=';
const UNIT =
  '[Unit]\nAfter=multi-user.target\n[Service]\nExecStart=/bin/bash /root/shell\n[Install]\nWantedBy=graphical.target\n';

async function buildDisk(folder) {
  const root = join(folder, 'root');
  await run('cp', ['-a', await hostRoot(), root]);
  writeFileSync(join(root, 'root/shell'), SHELL);
  writeFileSync(join(root, 'etc/systemd/system/shell.service'), UNIT);
  rmSync(join(root, 'etc/hostname'), { force: true });
  await run('chroot', [root, 'systemctl', 'enable', 'shell.service', 'systemd-networkd.service']);
  await run('chroot', [root, 'systemctl', 'mask', 'systemd-networkd-wait-online.service', 'libvirt-guests.service']);
  for (const name of readdirSync(join(root, 'boot')))
    copyFileSync(join(root, 'boot', name), join(folder, name.replace(/-.*/, '')));
  await run('mke2fs', ['-q', '-t', 'ext4', '-d', root, join(folder, 'disk'), '4G']);
  rmSync(root, { recursive: true });
}

const debianDisk = () => cached('debian-13-disk-1', buildDisk);

/** A switch with one queue, between the guests that share `ports`. QEMU puts each frame's length before it. */
function cable(ports, port) {
  let pending = Buffer.alloc(0);
  ports.push(port);
  port.on('error', () => {});
  port.on('data', (bytes) => {
    pending = Buffer.concat([pending, bytes]);
    while (pending.length >= 4 && pending.length >= 4 + pending.readUInt32BE()) {
      const frame = pending.subarray(0, 4 + pending.readUInt32BE());
      for (const other of ports) if (other !== port) other.write(frame);
      pending = pending.subarray(frame.length);
    }
  });
}

/** It is host h`number`, and `extraDisk` is /dev/vdb. Resolves with `sh`, which runs a script and gives its output, and `reboot`. */
export async function bootDebian(t, extraDisk, consoleFile, { number = 1, ports } = {}) {
  const folder = await debianDisk();
  const args = [
    ...[
      '--pdeathsig',
      'KILL',
      'qemu-system-x86_64',
      '-nodefaults',
      '-display',
      'none',
      '-nic',
      'none',
      '-m',
      '4096',
      '-cpu',
      CPU_MODEL,
      ...cpuArgs({}),
    ],
    ...['-kernel', join(folder, 'vmlinuz'), '-initrd', join(folder, 'initrd.img'), '-serial', `file:${consoleFile}`],
    ...['-append', `${KERNEL_ARGS} systemd.hostname=h${number}`],
    ...(ports ? ['-netdev', 'socket,id=cable,fd=4', '-device', `${NIC},mac=52:54:00:00:00:0${number}`] : []),
    ...[
      '-drive',
      `file=${join(folder, 'disk')},if=virtio,format=raw,snapshot=on`,
      '-drive',
      `file=${extraDisk},if=virtio,format=raw,readonly=on`,
    ],
    ...[
      '-device',
      'virtio-serial-pci',
      '-chardev',
      'socket,id=shell,fd=3',
      '-device',
      'virtserialport,chardev=shell,name=shell',
    ],
  ];
  const qemu = spawn('setpriv', args, {
    env: withSystemPath(),
    stdio: ['ignore', 'ignore', 'inherit', 'pipe', 'pipe'],
  });
  if (ports) cable(ports, qemu.stdio[4]);
  const closed = once(qemu, 'close');
  t.teardown(() => (qemu.kill('SIGKILL'), closed));
  const lines = createInterface(qemu.stdio[3])[Symbol.asyncIterator]();
  const next = async () => (await lines.next()).value ?? Promise.reject(new Error('the guest has stopped'));
  async function sh(script) {
    qemu.stdio[3].write(`${Buffer.from(script).toString('base64')}\n`);
    const [status, encoded] = (await next()).split(' ');
    const output = Buffer.from(encoded, 'base64').toString();
    if (status !== '0') throw new Error(`${script}\nended with ${status}:\n${output}`);
    return output;
  }
  await next();
  return {
    sh,
    reboot: () => sh('systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot').then(next),
  };
}
