/**
 * agent/sources/ learns from a hypervisor which interface is whose.
 *
 * Attachments that belong to domains, as each source lists them and as libvirt's hook announces them.
 */
import { uptime } from 'node:os';
import type { Problem } from '../../protocol/problems/problem.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';
import type { Attachment, Attachments } from '../memory.js';
import type { Domain } from './domain.js';
import type { Reading, VmSource } from './source.js';
import { unenforceableOf, type Unenforceable } from './unenforceable.js';

/** How long after its hook a domain may have no status file. */
const STARTING_MS = 30_000;

type Owner = NonNullable<Attachment['domain']>;

const without = (attachments: Attachments, goes: (name: string, owner: Owner | undefined) => boolean) =>
  new Map([...attachments].filter(([name, { domain }]) => !goes(name, domain)));

/** Callers go by a domain's id, because by the time that it is released, another may have its interface's name. */
export function withoutDomains(attachments: Attachments, goes: (owner: Owner, name: string) => boolean): Attachments {
  return without(attachments, (name, owner) => owner !== undefined && goes(owner, name));
}

/** A domain with no tenant clears what an earlier one left under its names, but not what was attached by hand. */
export function withDomain(
  attachments: Attachments,
  { id, tenant, isImplied, hasFixedNames, vm, addresses, interfaces, macs = {} }: Domain,
  nowMs: number,
): Attachments {
  const { sinceMs = nowMs } = [...attachments.values()].find(({ domain }) => domain?.id === id)?.domain ?? {};
  const isChosen = tenant !== undefined && !isImplied;
  const next = without(
    attachments,
    (name, owner) => owner?.id === id || (interfaces.includes(name) && (owner !== undefined || isChosen)),
  );
  if (tenant === undefined) return next;
  for (const [i, name] of interfaces.entries()) {
    if (next.has(name)) continue;
    const declared = Object.hasOwn(macs, name) ? macs[name] : undefined;
    next.set(name, {
      tenant,
      id: `${id}/${hasFixedNames ? name : (declared?.[0] ?? name)}`,
      ...(i === 0 && { vm, addresses }),
      macs: declared,
      domain: { id, sinceMs, ...(isImplied && { isImplied }) },
    });
  }
  return next;
}

export class RunningDomains {
  problems: Problem[] = [];
  #readings: Reading[] = [];
  /** Undefined unless every source has listed all that it runs. */
  #found: Set<string> | undefined;
  /** By domain. */
  #unenforceable = new Map<string, Unenforceable[]>();

  constructor(private readonly sources: VmSource[]) {}

  get unenforceable(): Unenforceable[] {
    return [...this.#unenforceable.values()].flat();
  }

  close(): void {
    for (const source of this.sources) source.close?.();
  }

  /** Takes a domain from the hook, which is ahead of the status files. */
  hear(id: string, domain: Domain | undefined): void {
    if (domain) this.#unenforceable.set(id, unenforceableOf(domain));
    else this.#unenforceable.delete(id);
  }

  /** An interface that is no longer attached by hand goes back to its pool or its project. */
  reviewImplied(attachments: Attachments): Attachments {
    const domains = this.#readings.flatMap((reading) => reading.domains).filter(({ isImplied }) => isImplied);
    return domains.reduce((next, domain) => withDomain(next, domain, Date.now()), attachments);
  }

  async adopt(attachments: Attachments, interfaces: NetworkInterface[]): Promise<Attachments> {
    const readings = (await Promise.all(this.sources.map((source) => source.read(interfaces)))).flatMap(
      (each) => each ?? [],
    );
    const news = readings.filter((reading) => !this.#readings.includes(reading));
    const nowMs = Date.now();
    if (news.length || readings.length !== this.#readings.length) this.#takeIn(readings);
    const next = news
      .flatMap(({ domains }) => domains)
      .reduce((sofar, domain) => withDomain(sofar, domain, nowMs), attachments);
    const names = new Set(interfaces.map(({ name }) => name));
    const settledMs = Math.min(STARTING_MS, 1000 * uptime());
    return withoutDomains(
      next,
      ({ id, sinceMs }, name) => nowMs - sinceMs > settledMs && !(this.#found ? this.#found.has(id) : names.has(name)),
    );
  }

  #takeIn(readings: Reading[]): void {
    const domains = readings.flatMap((reading) => reading.domains);
    const isComplete = readings.length > 0 && readings.every((reading) => reading.isComplete);
    this.#readings = readings;
    this.problems = readings.flatMap((reading) =>
      reading.problems.map((message): Problem => ({
        code: reading.isComplete ? 'unusable-pool' : 'unread-guests',
        message,
      })),
    );
    this.#found = isComplete ? new Set(domains.map(({ id }) => id)) : undefined;
    if (readings.length) this.#unenforceable = new Map(domains.map((domain) => [domain.id, unenforceableOf(domain)]));
  }
}
