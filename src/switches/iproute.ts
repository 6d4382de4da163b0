/** Runs tc and ip on a switch that is this machine, or one of its namespaces. */
import { attempt } from '../system/programs.js';
import { throwAny, type Device } from './driver.js';

export const TIMEOUT_MS = 20_000;

export const isHere = ({ netns, local }: Device) => Boolean(netns) || local;

/** Guessing "here" would rewrite any interface of the allocator's own machine that has a port's name. */
export function placeFlags(device: Device): string[] {
  if (!isHere(device))
    throw new Error('the fabric does not say where this switch is; give it netns: NAME, local: true or remote: true');
  return device.netns ? ['-netns', device.netns] : [];
}

/** A command that fails adds to `problems`, and the rest still run. */
export async function batch(
  device: Device,
  program: 'tc' | 'ip',
  commands: string[],
  problems: string[],
  flags: string[] = [],
) {
  const args = [...placeFlags(device), ...flags, '-force', '-batch', '-'];
  if (!commands.length) return '';
  const input = `${commands.join('\n')}\n`;
  const { status, stdout, stderr } = await attempt(program, args, { input, timeoutMs: TIMEOUT_MS });
  if (status !== 0) {
    const causes = stderr.split('\n').filter((line) => line && !line.startsWith('Command failed'));
    problems.push(...(causes.length ? causes : [`exit status ${status}`]).map((cause) => `${program}: ${cause}`));
  }
  return stdout;
}

export async function listJson<T>(
  device: Device,
  program: 'tc' | 'ip',
  command: string,
  flags: string[] = [],
): Promise<T[]> {
  const problems: string[] = [];
  const output = await batch(device, program, [command], problems, ['-json', ...flags]);
  throwAny(problems);
  return JSON.parse(output || '[]') as T[];
}
