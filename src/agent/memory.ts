/** What the agent keeps across restarts: the attachments, and the allocator's last word. */
import { readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { codeOf, messageOf } from '../model/errors.js';
import { nameField } from '../model/fields.js';
import { validate } from '../model/validate.js';
import { hostStateSchema, type HostState } from '../protocol/messages.js';
import { replaceFile } from '../system/files.js';

const FORMAT_VERSION = 1;

const fileSchema = z.object({
  version: z.literal(FORMAT_VERSION),
  attachments: z.array(z.object({ interface: z.string(), tenant: nameField, vm: nameField.optional() })),
  state: hostStateSchema.optional(),
});

export interface Memory {
  /** From an interface's name to its tenant. */
  attachments: ReadonlyMap<string, string>;
  /** From an interface's name to that of its VM, where the VM has a guarantee of its own. */
  vmNames: ReadonlyMap<string, string>;
  state: HostState | undefined;
}

const pathIn = (stateDir: string) => join(stateDir, 'agent.json');

export async function recall(stateDir: string): Promise<Memory | undefined> {
  try {
    const { attachments, state } = validate(fileSchema, JSON.parse(await readFile(pathIn(stateDir), 'utf8')));
    return {
      attachments: new Map(attachments.map((entry) => [entry.interface, entry.tenant])),
      vmNames: new Map(attachments.flatMap((entry) => (entry.vm === undefined ? [] : [[entry.interface, entry.vm]]))),
      state,
    };
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    const fix = 'move it away to adopt the VMs that the kernel has';
    throw new Error(`cannot read ${pathIn(stateDir)} (${messageOf(error)}); ${fix}`, { cause: error });
  }
}

export function remember(stateDir: string, { attachments, vmNames, state }: Memory): void {
  const file: z.input<typeof fileSchema> = {
    version: FORMAT_VERSION,
    attachments: [...attachments].map(([name, tenant]) => ({ interface: name, tenant, vm: vmNames.get(name) })),
    state,
  };
  try {
    replaceFile(pathIn(stateDir), JSON.stringify(file));
  } catch (error) {
    throw new Error(`cannot write ${pathIn(stateDir)}: ${messageOf(error)}`, { cause: error });
  }
}

export function forget(stateDir: string): Promise<void> {
  return rm(pathIn(stateDir), { force: true });
}
