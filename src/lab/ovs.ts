/** An Open vSwitch of its own for one namespace of a lab, on the kernel datapath. */
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { run } from '../system/programs.js';

export const ovsdbIn = (folder: string) => join(folder, 'db.sock');

/** Open vSwitch's daemons detach, and end with the namespace. */
export async function startOvs(
  netns: string,
  folder: string,
  bridge: string,
  ports: string[],
  labEnv: NodeJS.ProcessEnv,
): Promise<void> {
  await mkdir(folder);
  const env = { ...labEnv, OVS_RUNDIR: folder, OVS_DBDIR: folder, OVS_LOGDIR: folder };
  const inside = (...words: string[]) => run('ip', ['netns', 'exec', netns, ...words], { env });
  const daemon = ['--pidfile', '--log-file', '--detach', '-vconsole:off', '-vsyslog:off'];
  await inside('ovsdb-tool', 'create');
  await inside('ovsdb-server', `--remote=punix:${ovsdbIn(folder)}`, ...daemon);
  const addingPorts = ports.flatMap((port) => ['--', 'add-port', bridge, port]);
  await inside('ovs-vsctl', '--no-wait', 'init', '--', 'add-br', bridge, ...addingPorts);
  await inside('ovs-vswitchd', ...daemon);
}
