import { readFile } from 'node:fs/promises';
import { lacksAgent, nodesOf } from '../model/fabric.js';
import { readFabric } from '../system/documents.js';
import { run } from '../system/programs.js';
import { poll } from '../system/time.js';
import { fifoCommands } from './fifo.js';
import type { LabDescription } from './lab.js';

async function hasEnded(pid: number): Promise<boolean> {
  return /^$|\) Z /.test(await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => ''));
}

/** Leaves a lab as a network without QShare: no daemons, no hooks, and one FIFO at the link's speed on each port. */
export async function removeQShare(lab: LabDescription): Promise<void> {
  const hosts = Object.values({ ...lab.hosts, ...lab.gateways }).filter((node) => 'agentPid' in node);
  for (const pid of [lab.allocatorPid, ...hosts.map(({ agentPid }) => agentPid)]) {
    process.kill(pid, 'SIGKILL');
    await poll(10_000, () => hasEnded(pid), 10);
  }
  await Promise.all(hosts.map(({ agentCommand: [program = '', ...args] }) => run(program, [...args, '--uninstall'])));

  const fabric = await readFabric(lab.fabric);
  const places = { ...lab.hosts, ...lab.gateways, ...lab.switches };
  for (const node of nodesOf(fabric.links).filter((each) => !lacksAgent(each))) {
    await run('tc', ['-netns', places[node.name]?.netns ?? '', '-batch', '-'], {
      input: `${fifoCommands(node).join('\n')}\n`,
    });
  }
}
