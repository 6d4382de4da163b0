/**
 * agent/sources/ learns from a hypervisor which interface is whose.
 *
 * Attachments that belong to libvirt domains. The hook tells of a domain before its guest runs. libvirt's status files
 * tell of the rest: domains that are older than QShare, NICs that are hot-plugged, and hooks that found the agent down.
 */
import { statSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { uptime } from 'node:os';
import { join } from 'node:path';
import { codeOf, messageOf } from '../../model/errors.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';
import type { Attachments, Details } from '../memory.js';
import type { Domain } from './libvirt-domain.js';
import { unenforceableOf, type Unenforceable } from './unenforceable.js';

/** How long after its hook a domain may have no status file. */
const STARTING_MS = 30_000;

type Owner = NonNullable<Details['domain']>;

function without(
  { attachments, vmNames, details = new Map<string, Details>() }: Attachments,
  goes: (name: string, owner: Owner | undefined) => boolean,
) {
  const kept = <T>(map: ReadonlyMap<string, T>) =>
    new Map([...map].filter(([name]) => attachments.has(name) && !goes(name, details.get(name)?.domain)));
  return { attachments: kept(attachments), vmNames: kept(vmNames), details: kept(details) };
}

/** By id, because by the time that a domain is released, another may have its interface's name. */
export function withoutDomains(memory: Attachments, goes: (owner: Owner, name: string) => boolean): Attachments {
  return without(memory, (name, owner) => owner !== undefined && goes(owner, name));
}

/** A domain with no tenant clears what an earlier one left under its names, but not what was attached by hand. */
export function withDomain(
  memory: Attachments,
  { id, tenant, vm, addresses, interfaces, macs = {} }: Domain,
  nowMs: number,
): Attachments {
  const { sinceMs = nowMs } =
    [...(memory.details?.values() ?? [])].find(({ domain }) => domain?.id === id)?.domain ?? {};
  const next = without(
    memory,
    (name, owner) => owner?.id === id || (interfaces.includes(name) && (tenant ?? owner) !== undefined),
  );
  if (tenant === undefined) return next;
  for (const [i, name] of interfaces.entries()) {
    next.attachments.set(name, tenant);
    next.details.set(name, {
      addresses: i ? undefined : addresses,
      ...(Object.hasOwn(macs, name) && { macs: macs[name] }),
      domain: { id, sinceMs },
    });
    if (vm !== undefined && !i) next.vmNames.set(name, vm);
  }
  return next;
}

export class RunningDomains {
  problems: string[] = [];
  /** libvirt replaces a file by renaming, so the folder's time tells of every change. */
  #stamp: number | undefined;
  #found: Set<string> | undefined;

  /** By domain. */
  #unenforceable = new Map<string, Unenforceable[]>();

  constructor(private readonly folder: string) {}

  get unenforceable(): Unenforceable[] {
    return [...this.#unenforceable.values()].flat();
  }

  /** From the hook, which is ahead of the status files. */
  hear(id: string, domain: Domain | undefined): void {
    if (domain) this.#unenforceable.set(id, unenforceableOf(domain));
    else this.#unenforceable.delete(id);
  }

  async adopt(memory: Attachments, interfaces: NetworkInterface[]): Promise<Attachments> {
    const stamp = statSync(this.folder, { throwIfNoEntry: false })?.ctimeMs;
    const nowMs = Date.now();
    let next = memory;
    if (stamp !== this.#stamp) {
      this.problems = [];
      const domains = stamp === undefined ? undefined : await this.#read();
      for (const domain of domains ?? []) next = withDomain(next, domain, nowMs);
      if (domains) this.#unenforceable = new Map(domains.map((domain) => [domain.id, unenforceableOf(domain)]));
      this.#found = domains && !this.problems.length ? new Set(domains.map(({ id }) => id)) : undefined;
      this.#stamp = stamp;
    }
    if (!next.details?.size) return next;
    const names = new Set(interfaces.map(({ name }) => name));
    const settledMs = Math.min(STARTING_MS, 1000 * uptime());
    return withoutDomains(
      next,
      ({ id, sinceMs }, name) => nowMs - sinceMs > settledMs && !(this.#found ? this.#found.has(id) : names.has(name)),
    );
  }

  async #read(): Promise<Domain[]> {
    const domains: Domain[] = [];
    for (const name of (await readdir(this.folder)).filter((each) => each.endsWith('.xml'))) {
      try {
        const { parseDomain } = await import('./libvirt-xml.js');
        domains.push(parseDomain(await readFile(join(this.folder, name))));
      } catch (error) {
        if (codeOf(error) !== 'ENOENT') this.problems.push(`libvirt's ${name} is not attached: ${messageOf(error)}`);
      }
    }
    return domains;
  }
}
