/** The files and units that the packages put on a machine. */
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import * as z from 'zod';
import { InputError, Refusal } from '../../model/errors.js';
import { rateField } from '../../model/input/fields.js';
import { run } from '../../system/programs.js';
import { readKeyFile } from '../../system/security/keys.js';
import { readSettings } from '../daemons/daemon.js';
import { agentSchema, allocatorSchema } from '../daemons/settings.js';
import { parseFlags } from '../flags.js';
import { say } from '../render/output.js';
import { changeSettings } from './edited-file.js';
import { surveyHost } from './survey.js';

const USUAL_FOLDER = '/etc/qshare';

export interface MachineFlags {
  configDir?: string;
  json?: boolean;
}

export interface HostFlags extends MachineFlags {
  host?: string;
  uplink?: string;
  speed?: string;
  force?: boolean;
}

export const folderOf = ({ configDir = USUAL_FOLDER }: MachineFlags) => resolve(configDir);

function settingsFileOf(flags: MachineFlags, daemon: string): string {
  const file = join(folderOf(flags), `${daemon}.yaml`);
  if (!existsSync(file)) throw new InputError(`${file}: no such file; install the package qshare-${daemon}`);
  return file;
}

export async function allocatorHere(flags: MachineFlags) {
  const config = settingsFileOf(flags, 'allocator');
  const { fabric, key, access, agents, ...settings } = await readSettings(allocatorSchema, { config });
  const agentsPort = Number(/^tcp:.*:(\d+)$/.exec(agents ?? '')?.[1]);
  if (!fabric || !key || !access || !agents || !agentsPort)
    throw new InputError(`${config}: for hosts to join, it must set fabric, key, access, and agents to a TCP port`);
  if (settings.etcd)
    throw new Refusal('each of several allocators has its own fabric and access files, so enrol hosts in each by hand');
  return {
    ...settings,
    config,
    agents,
    fabric,
    access,
    welcome: { allocatorKey: readKeyFile(key).publicKey, agentsPort },
  };
}

export async function agentHere(flags: HostFlags) {
  const config = settingsFileOf(flags, 'agent');
  const settings = await readSettings(agentSchema, { config });
  if (!settings.key) throw new InputError(`${config}: must set key`);
  if (settings.allocatorKey && !flags.force)
    throw new Refusal(`${config} names an allocator already; add --force to go over to this one`);
  const { speed } = parseFlags(z.object({ speed: rateField.optional() }), flags);
  const { proxmoxDir = '/etc/pve' } = settings;
  const survey = await surveyHost({ host: flags.host ?? settings.host, uplink: flags.uplink, speed, proxmoxDir });
  return {
    survey,
    proxmoxDir,
    publicKey: readKeyFile(settings.key).publicKey,
    pointAt(ip: string, { allocatorKey, agentsPort }: { allocatorKey: string; agentsPort: number }) {
      const allocator = `tcp://${ip.includes(':') ? `[${ip}]` : ip}:${agentsPort}`;
      changeSettings(config, { host: survey.name, allocator, allocatorKey });
    },
  };
}

/** The units read only the usual folder. */
export async function startDaemon(flags: MachineFlags, daemon: string): Promise<void> {
  if (folderOf(flags) === USUAL_FOLDER && existsSync('/run/systemd/system'))
    await run('systemctl', ['restart', `qshare-${daemon}.service`]);
  else say(`now start "qshare ${daemon} --config ${settingsFileOf(flags, daemon)}"`);
}
