// Baselines made of stock tools, on a lab that QShare has been taken out of.
import { removeQShare } from '../../dist/lab/plain.js';
import { portBurstBytes } from '../../dist/model/htb.js';
import { burstBytes } from '../../dist/switches/linux/layout.js';
import { readFabric } from '../../dist/system/documents.js';
import { run } from '../../dist/system/programs.js';

const tc = (netns, commands) => run('tc', ['-netns', netns, '-batch', '-'], { input: `${commands.join('\n')}\n` });

/** The link's class, and under it { minor, bps, more }. They divide the port's buffer, or have 25 ms of its speed each. */
function htb({ name: port, link: { speedBps }, node: { buffer } }, classes) {
  const burstAt = (bps) => Math.min(burstBytes(bps), buffer ? portBurstBytes(buffer) : Infinity);
  const limitBytes = Math.floor(buffer ? buffer / classes.length : speedBps / 320);
  const top = `ceil ${speedBps}bit cburst ${burstAt(speedBps)}`;
  return [
    `qdisc del dev ${port} root`,
    `qdisc add dev ${port} root handle 1: htb default 2`,
    `class add dev ${port} parent 1: classid 1:1 htb rate ${speedBps}bit burst ${burstAt(speedBps)} ${top} quantum 65536`,
    ...classes.flatMap(({ minor, bps, more = '' }) => [
      `class add dev ${port} parent 1:1 classid 1:${minor} htb rate ${bps}bit burst ${burstAt(bps)} ${top} quantum 65536 ${more}`,
      `qdisc add dev ${port} parent 1:${minor} bfifo limit ${limitBytes}`,
    ]),
  ];
}

async function strip(lab) {
  const { tenants } = await lab.allocator.list();
  await removeQShare(lab.description);
  const fabric = await readFabric(lab.description.fabric);
  const guaranteeOf = (vm) => {
    const { guarantee, outside } = tenants.find(({ name }) => name === vm.tenant);
    return guarantee + (outside ?? 0);
  };
  return { fabric, guaranteeOf, vmsOn: (name) => lab.vms.filter(({ host }) => host === name) };
}

export const noIsolation = (lab) => removeQShare(lab.description);

/** What Open vSwitch's min-rate gives: each VM has a minimum on its own uplink, and the switches know nothing. */
export async function hostMinimums(lab) {
  const { fabric, guaranteeOf, vmsOn } = await strip(lab);
  for (const { name, ports } of fabric.hosts.values()) {
    const [{ name: port, link }] = ports;
    const classes = vmsOn(name).map((vm, i) => ({ minor: 10 + i, bps: guaranteeOf(vm), ip: vm.ip }));
    await tc(lab.hosts[name].netns, [
      ...htb(ports[0], [{ minor: 2, bps: link.systemBps }, ...classes]),
      ...classes.map(
        ({ minor, ip }) => `filter add dev ${port} parent 1: protocol ip u32 match ip src ${ip} flowid 1:${minor}`,
      ),
    ]);
  }
}

/**
 * Trinity: traffic within the guarantee is green and served first, and the rest is red. Simplified: the meter is per
 * VM and not per pair, so receivers' hoses are not enforced, and TCP alone paces the red traffic, with no ECN limiter.
 */
export async function trinity(lab) {
  const { fabric, guaranteeOf, vmsOn } = await strip(lab);
  for (const node of [...fabric.hosts.values(), ...fabric.switches.values()]) {
    const { netns } = lab.hosts[node.name] ?? lab.switches[node.name];
    await tc(
      netns,
      node.ports.flatMap((port) => [
        ...htb(port, [
          { minor: 2, bps: 8000, more: 'prio 0' },
          { minor: 3, bps: 8000, more: 'prio 1' },
        ]),
        `filter add dev ${port.name} parent 1: protocol ip u32 match ip dsfield 0x20 0xfc flowid 1:3`,
      ]),
    );
    const chains = vmsOn(node.name).map((vm, i) => {
      const bytes = Math.round(guaranteeOf(vm) / 8);
      const meter = `limit rate over ${bytes} bytes/second burst ${Math.max(131072, Math.round(bytes / 50))} bytes`;
      return `chain vm${i} { type filter hook ingress device "${vm.interface}" priority 0; ${meter} ip dscp set cs1; }`;
    });
    if (chains.length)
      await run('ip', ['netns', 'exec', netns, 'nft', '-f', '-'], {
        input: `table netdev trinity {\n${chains.join('\n')}\n}\n`,
      });
  }
}
