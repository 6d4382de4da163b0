/** What the agent keeps across restarts: the attachments, and the allocator's last word. */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { nameField } from '../model/input/fields.js';
import { hostStateSchema, knownVmSchema, type HostState, type KnownVm } from '../protocol/messages.js';
import { readStateFile, writeStateFile } from '../system/state-file.js';

const FORMAT_VERSION = 1;

const fileSchema = z.object({
  version: z.literal(FORMAT_VERSION),
  attachments: z.array(knownVmSchema.extend({ interface: z.string(), tenant: nameField })),
  state: hostStateSchema.optional(),
});

export type Details = Pick<KnownVm, 'id' | 'addresses' | 'macs' | 'domain'>;

export interface Attachments {
  /** From an interface's name to its tenant. */
  attachments: ReadonlyMap<string, string>;
  /** From an interface's name to that of its VM, where the VM has a guarantee of its own. */
  vmNames: ReadonlyMap<string, string>;
  /** Of the interfaces that have any. */
  details?: ReadonlyMap<string, Details> | undefined;
}

export interface Memory extends Attachments {
  state: HostState | undefined;
}

/** An interface that was attached by hand is known by its name. A release that stored no id knew its domain. */
export function vmIdOf({ details }: Pick<Attachments, 'details'>, label: string): string {
  const { id, domain, macs } = details?.get(label) ?? {};
  return id ?? (domain ? `${domain.id}/${macs?.[0] ?? label}` : label);
}

export function properNameOf(state: HostState | undefined, tenant: string): string {
  return (state?.aliases && Object.hasOwn(state.aliases, tenant) ? state.aliases[tenant] : undefined) ?? tenant;
}

/** An attachment keeps the name that it was given, which may be an alias. This has the tenants' own. */
export function withProperNames(memory: Memory): Memory {
  if (!memory.state?.aliases) return memory;
  const attachments = [...memory.attachments].map(
    ([name, tenant]) => [name, properNameOf(memory.state, tenant)] as const,
  );
  return { ...memory, attachments: new Map(attachments) };
}

/** Its tenant has `vms: auto`, and no place for it. */
export function isUncovered(
  { state, details }: Pick<Memory, 'state' | 'details'>,
  tenant: string,
  label: string,
): boolean {
  if (!state?.following?.includes(tenant)) return false;
  return !state.tenants.find(({ name }) => name === tenant)?.covered?.includes(vmIdOf({ details }, label));
}

const pathIn = (stateDir: string) => join(stateDir, 'agent.json');

export function recall(stateDir: string): Memory | undefined {
  const file = readStateFile(pathIn(stateDir), fileSchema, 'move it away to adopt the VMs that the kernel has');
  if (!file) return undefined;
  const { attachments, state } = file;
  return {
    attachments: new Map(attachments.map((entry) => [entry.interface, entry.tenant])),
    vmNames: new Map(attachments.flatMap((entry) => (entry.vm === undefined ? [] : [[entry.interface, entry.vm]]))),
    details: new Map(
      attachments.flatMap(({ interface: name, id, addresses, macs, domain }) =>
        (addresses ?? macs ?? domain) ? [[name, { ...(id && { id }), addresses, ...(macs && { macs }), domain }]] : [],
      ),
    ),
    state,
  };
}

export function remember(stateDir: string, { attachments, vmNames, details, state }: Memory): void {
  writeStateFile(pathIn(stateDir), {
    version: FORMAT_VERSION,
    attachments: [...attachments].map(([name, tenant]) => ({
      interface: name,
      tenant,
      vm: vmNames.get(name),
      ...details?.get(name),
    })),
    state,
  } satisfies z.input<typeof fileSchema>);
}

export function forget(stateDir: string): Promise<void> {
  return rm(pathIn(stateDir), { force: true });
}
