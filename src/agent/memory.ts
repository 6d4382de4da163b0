/** What the agent keeps across restarts: the attachments, and the allocator's last word. */
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { codeOf } from '../model/errors.js';
import { nameField } from '../model/input/fields.js';
import { hostStateSchema, knownVmSchema, type HostState, type KnownVm } from '../protocol/messages.js';
import { readStateFile, writeStateFile } from '../system/state-file.js';
import type { Replaced } from './links/qdiscs.js';

const FORMAT_VERSION = 1;

const fileSchema = z.object({
  version: z.literal(FORMAT_VERSION),
  attachments: z.array(knownVmSchema.extend({ interface: z.string(), tenant: nameField })),
  state: hostStateSchema.optional(),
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
  replaced?: Replaced[] | undefined;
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
const outdatedPathIn = (stateDir: string) => join(stateDir, 'agent.outdated.json');

export function recall(stateDir: string): (Memory & { isOutdated?: true }) | undefined {
  const read = (path: string) => readStateFile(path, fileSchema, 'move it away to adopt the VMs that the kernel has');
  const current = read(pathIn(stateDir));
  const file = current ?? read(outdatedPathIn(stateDir));
  if (!file) return undefined;
  const { attachments, state, replaced } = file;
  return {
    attachments: new Map(attachments.map((entry) => [entry.interface, entry.tenant])),
    vmNames: new Map(attachments.flatMap((entry) => (entry.vm === undefined ? [] : [[entry.interface, entry.vm]]))),
    details: new Map(
      attachments.flatMap(({ interface: name, id, addresses, macs, domain }) =>
        (addresses ?? macs ?? domain) ? [[name, { ...(id && { id }), addresses, ...(macs && { macs }), domain }]] : [],
      ),
    ),
    state,
    ...(replaced && { replaced }),
    ...(!current && { isOutdated: true }),
  };
}

export function remember(stateDir: string, { attachments, vmNames, details, state, replaced }: Memory): void {
  writeStateFile(pathIn(stateDir), {
    version: FORMAT_VERSION,
    attachments: [...attachments].map(([name, tenant]) => ({
      interface: name,
      tenant,
      vm: vmNames.get(name),
      ...details?.get(name),
    })),
    state,
    replaced,
  } satisfies z.input<typeof fileSchema>);
  rmSync(outdatedPathIn(stateDir), { force: true });
}

/** It does so by the file's name, which takes no room on a disk that is full. Returns whether it could. */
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
