/** What the agent keeps across restarts: the attachments, and the allocator's last word. */
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { codeOf } from '../model/errors.js';
import { coversSchema, hostStateSchema, knownVmSchema, type HostState, type KnownVm } from '../protocol/messages.js';
import { addressListSchema } from '../protocol/rates.js';
import { readStateFile, writeStateFile } from '../system/state-file.js';
import type { Replaced } from './links/qdiscs.js';

const FORMAT_VERSION = 1;

/** Earlier releases stored VMs' addresses with no hosts. Only a rate map needs the hosts, and those states have none. */
const storedVmsSchema = coversSchema.shape.vms.or(addressListSchema.transform((unknown) => ({ unknown })));
const storedTenantSchema = hostStateSchema.shape.tenants.element.extend({
  covers: coversSchema.extend({ vms: storedVmsSchema }).optional(),
});

const fileSchema = z.object({
  version: z.literal(FORMAT_VERSION),
  attachments: z.array(knownVmSchema.omit({ learned: true }).extend({ interface: z.string() })),
  state: hostStateSchema.extend({ tenants: z.array(storedTenantSchema) }).optional(),
  replaced: z
    .array(
      z.object({
        bootId: z.string(),
        ifindex: z.int(),
        steps: z.array(z.object({ type: z.int(), payload: z.base64() })),
      }),
    )
    .optional(),
});

/** Whose an interface is. `vm` is the name of a VM that has a guarantee of its own. */
export type Attachment = Omit<KnownVm, 'learned'>;
/** By the name that the interface was attached by, which is its label in the kernel. */
export type Attachments = ReadonlyMap<string, Attachment>;

export interface Memory {
  attachments: Attachments;
  state: HostState | undefined;
  replaced?: Replaced[] | undefined;
}

/** An interface that was attached by hand is known by its name. A release that stored no id knew its domain. */
export function vmIdOf(attachments: Attachments, label: string): string {
  const { id, domain, macs } = attachments.get(label) ?? {};
  return id ?? (domain ? `${domain.id}/${macs?.[0] ?? label}` : label);
}

export function properNameOf(state: HostState | undefined, tenant: string): string {
  return (state?.aliases && Object.hasOwn(state.aliases, tenant) ? state.aliases[tenant] : undefined) ?? tenant;
}

/** An attachment keeps the name that it was given, which may be an alias. The result has the tenants' own names. */
export function withProperNames(memory: Memory): Memory {
  if (!memory.state?.aliases) return memory;
  const attachments = new Map<string, Attachment>();
  for (const [name, each] of memory.attachments)
    attachments.set(name, { ...each, tenant: properNameOf(memory.state, each.tenant) });
  return { ...memory, attachments };
}

/** Whether the VM's tenant has `vms: auto`, and no place for it. */
export function isUncovered({ state, attachments }: Memory, tenant: string, label: string): boolean {
  if (!state?.following?.includes(tenant)) return false;
  return !state.tenants.find(({ name }) => name === tenant)?.covered?.includes(vmIdOf(attachments, label));
}

const pathIn = (stateDir: string) => join(stateDir, 'agent.json');
const outdatedPathIn = (stateDir: string) => join(stateDir, 'agent.outdated.json');

export function recall(stateDir: string): (Memory & { isOutdated?: true }) | undefined {
  const read = (path: string) => readStateFile(path, fileSchema, 'move it away to adopt the VMs that the kernel has');
  const current = read(pathIn(stateDir));
  const file = current ?? read(outdatedPathIn(stateDir));
  if (!file) return undefined;
  const { attachments, state, replaced } = file;
  return {
    attachments: new Map(attachments.map(({ interface: name, ...attachment }) => [name, attachment])),
    state,
    ...(replaced && { replaced }),
    ...(!current && { isOutdated: true }),
  };
}

export function remember(stateDir: string, { attachments, state, replaced }: Memory): void {
  writeStateFile(pathIn(stateDir), {
    version: FORMAT_VERSION,
    attachments: [...attachments].map(([name, attachment]) => ({ interface: name, ...attachment })),
    state,
    replaced,
  } satisfies z.input<typeof fileSchema>);
  rmSync(outdatedPathIn(stateDir), { force: true });
}

/** Renames the file, which takes no room on a disk that is full. Returns whether that succeeded. */
export function markOutdated(stateDir: string): boolean {
  try {
    renameSync(pathIn(stateDir), outdatedPathIn(stateDir));
    return true;
  } catch (error) {
    return codeOf(error) === 'ENOENT';
  }
}

export function forget(stateDir: string): void {
  for (const path of [pathIn(stateDir), outdatedPathIn(stateDir)]) rmSync(path, { force: true });
}
