import { readFile } from 'node:fs/promises';
import { bytesIn } from '../model/htb.js';
import { burstBytes } from '../switches/linux/layout.js';
import { readFabric } from '../system/documents.js';
import { run } from '../system/programs.js';
import { poll } from '../system/time.js';
import type { LabDescription } from './lab.js';

const BUFFER_MS = 25;

async function hasEnded(pid: number): Promise<boolean> {
  return /^$|\) Z /.test(await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => ''));
}

/** Leaves a lab as a network without QShare: no daemons, no hooks, and one FIFO at the link's speed on each port. */
export async function removeQShare(lab: LabDescription): Promise<void> {
  const hosts = Object.values(lab.hosts);
  for (const pid of [lab.allocatorPid, ...hosts.map(({ agentPid }) => agentPid)]) {
    process.kill(pid, 'SIGKILL');
    await poll(10_000, () => hasEnded(pid), 10);
  }
  await Promise.all(hosts.map(({ agentCommand: [program = '', ...args] }) => run(program, [...args, '--uninstall'])));

  const fabric = await readFabric(lab.fabric);
  for (const node of [...fabric.hosts.values(), ...fabric.switches.values()]) {
    const commands = node.ports.flatMap(({ name, link: { speedBps } }) => {
      const burst = burstBytes(speedBps);
      return [
        `qdisc replace dev ${name} root handle 1: htb default 1`,
        `class add dev ${name} parent 1: classid 1:1 htb rate ${speedBps}bit burst ${burst} cburst ${burst} quantum 65536`,
        `qdisc add dev ${name} parent 1:1 bfifo limit ${1600 + bytesIn(speedBps, BUFFER_MS)}`,
      ];
    });
    const { netns = '' } = (node.kind === 'host' ? lab.hosts : lab.switches)[node.name] ?? {};
    await run('tc', ['-netns', netns, '-batch', '-'], { input: `${commands.join('\n')}\n` });
  }
}
