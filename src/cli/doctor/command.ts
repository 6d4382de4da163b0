import { existsSync } from 'node:fs';
import { hostname } from 'node:os';
import { AgentClient } from '../../agent/client.js';
import type { VmList } from '../../agent/listing.js';
import { messageOf } from '../../model/errors.js';
import { readFabric } from '../../system/documents.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { contactOf, readSettings } from '../daemons/daemon.js';
import { agentSchema } from '../daemons/settings.js';
import { checkAgent, checkAllocator, checkContact } from './daemons.js';
import { fail, type Finding } from './finding.js';
import { checkKernel, readKernel } from './kernel.js';
import { checkTaps, checkUplink } from './network.js';
import { paint, print, printable } from '../render/output.js';

const CONFIGS = { agent: '/etc/qshare/agent.yaml', allocator: '/etc/qshare/allocator.yaml' };
const COLOURS = { ok: 'green', warn: 'cyan', fail: 'red' } as const;

type Flags = ApiFlags & { config?: string; fabric?: string; host?: string; socket?: string };

const asError = (error: unknown) => (error instanceof Error ? error : new Error(String(error)));

const checkAll = async (links: { name: string; speed: number }[]) => (await Promise.all(links.map(checkUplink))).flat();

async function examineUplink({ fabric: file }: Flags, name: string, list: VmList | undefined): Promise<Finding[]> {
  if (file === undefined) return checkAll(list?.links?.length ? list.links : list?.uplink ? [list.uplink] : []);
  const host = (await readFabric(file)).hosts.get(name);
  if (!host) return [fail('uplink', `${name} is not a host of ${file}`, 'give its name there with --host')];
  return checkAll(host.ports.map((port) => ({ name: port.name, speed: port.link.speedBps })));
}

async function examineHost(flags: Flags, config: string | undefined): Promise<Finding[]> {
  const settings = await readSettings(agentSchema, { config, host: flags.host, socket: flags.socket } as Flags);
  const name = settings.host ?? hostname();
  const answer = await new AgentClient(settings.socket).list().catch(asError);
  const list = answer instanceof Error ? undefined : answer;
  const contact = async () => (config ? checkContact(contactOf(name, settings), list) : []);
  return [
    ...checkKernel(await readKernel()),
    ...checkAgent(answer),
    ...(await examineUplink(flags, name, list)),
    await checkTaps(list),
    ...(await contact().catch((error: unknown) => [
      fail('keys', messageOf(error), `put that right in ${config ?? ''}, and reload the agent`),
    ])),
  ];
}

function describe({ findings }: { findings: Finding[] }): string {
  const line = ({ check, status, detail, fix }: Finding) =>
    `${paint(COLOURS[status], status.padEnd(4))}  ${check.padEnd(12)}  ${printable(detail)}${fix ? `\n${' '.repeat(20)}fix: ${printable(fix)}` : ''}`;
  return findings.map(line).join('\n');
}

export async function doctor(flags: Flags): Promise<void> {
  const config = flags.config ?? (existsSync(CONFIGS.agent) ? CONFIGS.agent : undefined);
  const hasAllocator = existsSync(CONFIGS.allocator);
  const status = await clientOf(flags).status().catch(asError);
  const findings = [
    ...((config ?? flags.fabric ?? flags.socket ?? !hasAllocator) ? await examineHost(flags, config) : []),
    ...checkAllocator(status, hasAllocator || flags.api !== undefined),
  ];
  print(flags, { findings }, describe);
  if (findings.some((finding) => finding.status === 'fail')) process.exitCode = 1;
}
