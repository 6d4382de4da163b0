import { readFile } from 'node:fs/promises';
import { lacksAgent, nodesOf, type FabricNode } from '../model/fabric.js';
import { readFabric } from '../system/documents.js';
import { attempt, run } from '../system/programs.js';
import { poll } from '../system/time.js';
import { fifoCommands } from './fifo.js';
import type { LabDescription } from './lab.js';

async function hasEnded(pid: number): Promise<boolean> {
  return /^$|\) Z /.test(await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => ''));
}

/** Ends every daemon, and leaves in the kernel and the switches whatever they had put there. */
export async function killDaemons(lab: LabDescription): Promise<void> {
  const agents = Object.values({ ...lab.hosts, ...lab.gateways, ...lab.switches });
  const pids = [lab.allocatorPid, ...agents.flatMap((node) => ('agentPid' in node ? (node.agentPid ?? []) : []))];
  for (const pid of pids) if (!(await hasEnded(pid))) process.kill(pid, 'SIGKILL');
  for (const pid of pids) await poll(10_000, () => hasEnded(pid), 10);
}

/** A stock host has fq_codel, if its kernel does. That is tried in a namespace that ends with the command. */
export async function plainHostQdisc(): Promise<'fq_codel' | 'bfifo'> {
  const { status } = await attempt('unshare', ['--net', 'tc', 'qdisc', 'add', 'dev', 'lo', 'root', 'fq_codel']);
  return status === 0 ? 'fq_codel' : 'bfifo';
}

/** Leaves a lab as a network without QShare: no daemons, no hooks, and one queue at the link's speed on each port. */
export async function removeQShare(lab: LabDescription): Promise<void> {
  await killDaemons(lab);
  const hosts = Object.values({ ...lab.hosts, ...lab.gateways }).filter((node) => 'agentPid' in node);
  await Promise.all(hosts.map(({ agentCommand: [program = '', ...args] }) => run(program, [...args, '--uninstall'])));

  const fabric = await readFabric(lab.fabric);
  const places = { ...lab.hosts, ...lab.gateways, ...lab.switches };
  const hasCodel = (await plainHostQdisc()) === 'fq_codel';
  const isPlain = (node: FabricNode) => lacksAgent(node) || (node.kind === 'switch' && node.driver === 'fifo');
  for (const node of nodesOf(fabric.links).filter((each) => !isPlain(each))) {
    const commands = fifoCommands(node, hasCodel && node.kind === 'host' ? 'fq_codel' : undefined);
    await run('tc', ['-netns', places[node.name]?.netns ?? '', '-batch', '-'], {
      input: `${commands.join('\n')}\n`,
    });
  }
}
