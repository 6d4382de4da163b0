/**
 * Ordered rebinding. A lease is a tenant's hold on a binding, from before any switch has its queue until after the
 * last packet with its DSCP has left the fabric. No two leases ever have the same queue or DSCP on a link.
 *
 *   promoting ──switches confirm──► releasing ──hosts confirm──► dedicated
 *       │                             ▲    │                         │
 *       ▼                             │    ▼                         │
 *     ended ◄──hosts confirm, drain── demoting ◄─────────────────────┘
 *
 * Switches have the queue in every phase. Hosts tag for it while releasing and dedicated.
 */
import type { FabricNode, Link } from '../model/fabric.js';
import { needsQueue, type Tenant } from '../model/tenant.js';
import type { Ledger } from '../placement/ledger.js';
import { clash } from './classes.js';
import { linkExpressible, type Binding, type Candidate } from './queues.js';

export const PHASES = ['promoting', 'releasing', 'dedicated', 'demoting'] as const;
export type Phase = (typeof PHASES)[number];

export interface Lease {
  id: number;
  /** Undefined once the tenant is removed, while its hosts may still tag for it. */
  tenant: Tenant | undefined;
  binding: Binding;
  phase: Phase;
  /** The first generation that tells of this phase. */
  since: number;
  drainedAtMs?: number | undefined;
}

export interface Step {
  lease: Lease;
  phase: Phase | 'ended';
}

export interface Progress {
  nowMs: number;
  drainMsOf: (lease: Lease) => number;
  /** Whether the node enforces all that it was told up to that generation. */
  confirmed: (node: FabricNode, generation: number) => boolean;
}

/** The binding that the tenant's hosts are to tag for. */
export function taggedBinding(lease: Lease | undefined): Binding | undefined {
  return lease?.phase === 'releasing' || lease?.phase === 'dedicated' ? lease.binding : undefined;
}

/** A tenant that has only lost links to a failure keeps its queues, and finds them again when the links return. */
function fitsTenant({ dead }: Ledger, { tenant, binding: { queues } }: Lease): boolean {
  if (!tenant || !needsQueue(tenant)) return false;
  const kept = [...queues.keys()].filter((link) => tenant.links.has(link) || !dead.has(link));
  return tenant.links.size === kept.length && kept.every((link) => tenant.links.has(link));
}

export class Leases {
  readonly #all = new Set<Lease>();
  readonly #byTenant = new Map<Tenant, Lease>();
  readonly #byLink = new Map<Link, Set<Lease>>();
  #targets = new Map<Tenant, Binding>();
  #lastId = 0;

  constructor(private readonly current: { readonly ledger: Ledger }) {}

  [Symbol.iterator](): Iterator<Lease> {
    return this.#all.values();
  }

  of(tenant: Tenant): Lease | undefined {
    return this.#byTenant.get(tenant);
  }

  /** What the last round gave the tenant, which it may not have yet. */
  targetOf(tenant: Tenant): Binding | undefined {
    return this.#targets.get(tenant);
  }

  on(link: Link): Lease[] {
    return [...(this.#byLink.get(link) ?? [])];
  }

  /** Whether the tenant has a queue to gain or to give up. */
  moving(tenant: Tenant): boolean {
    const lease = this.of(tenant);
    return lease?.binding !== this.#targets.get(tenant) || (lease !== undefined && lease.phase !== 'dedicated');
  }

  add(lease: Lease): void {
    this.#all.add(lease);
    this.#lastId = Math.max(this.#lastId, lease.id);
    if (lease.tenant) this.#byTenant.set(lease.tenant, lease);
    for (const link of lease.binding.queues.keys()) {
      this.#byLink.set(link, (this.#byLink.get(link) ?? new Set()).add(lease));
    }
  }

  /** For a tenant that is resized, or removed (no `successor`). Hosts hear of it in `generation`. */
  transfer(tenant: Tenant, successor: Tenant | undefined, generation: number): void {
    const lease = this.of(tenant);
    this.#byTenant.delete(tenant);
    this.#targets.delete(tenant);
    if (!lease) return;
    lease.tenant = successor;
    if (lease.phase === 'promoting') lease.since = generation;
    if (successor) this.#byTenant.set(successor, lease);
  }

  /** The input to Algorithm 2. A frozen tenant that was on its way in or out goes back to where it was. */
  candidates(tenants: Tenant[], scoreOf: (tenant: Tenant) => number, silent: (links: Iterable<Link>) => boolean) {
    const candidates = tenants.map((tenant): Candidate => {
      const lease = this.of(tenant);
      const frozen = silent(tenant.links.keys());
      const holds =
        lease && fitsTenant(this.current.ledger, lease) && lease.phase !== (frozen ? 'promoting' : 'demoting');
      return { tenant, score: scoreOf(tenant), frozen, binding: holds ? lease.binding : undefined };
    });
    const blocked = [...this.#all].filter(
      (lease) => !fitsTenant(this.current.ledger, lease) && silent(lease.binding.queues.keys()),
    );
    return { candidates, blocked: blocked.map(({ binding }) => binding) };
  }

  aim(targets: Map<Tenant, Binding>): void {
    this.#targets = targets;
  }

  /** What may happen now. Changes no phase: the caller stores the steps, and then calls `take`. */
  steps(progress: Progress): Step[] {
    const steps: Step[] = [];
    for (const lease of this.#all) {
      const phase = this.#nextPhase(lease, progress);
      if (phase) steps.push({ lease, phase });
    }
    if (steps.length) return steps;
    for (const [tenant, binding] of this.#targets) {
      if (this.#byTenant.has(tenant) || !this.#vacant(tenant, binding)) continue;
      const lease: Lease = { id: ++this.#lastId, tenant, binding, phase: 'promoting', since: 0 };
      steps.push({ lease, phase: 'promoting' });
    }
    return steps;
  }

  take(steps: Step[], generation: number): void {
    for (const { lease, phase } of steps) {
      if (phase === 'ended') {
        this.#all.delete(lease);
        if (lease.tenant) this.#byTenant.delete(lease.tenant);
        for (const link of lease.binding.queues.keys()) this.#byLink.get(link)?.delete(lease);
      } else {
        this.add(Object.assign(lease, { phase, since: generation, drainedAtMs: undefined }));
      }
    }
  }

  /** When a drain ends, which no message announces. */
  nextDrainMs(): number {
    return [...this.#all].reduce((soonest, { drainedAtMs }) => Math.min(soonest, drainedAtMs ?? Infinity), Infinity);
  }

  #nextPhase(lease: Lease, { nowMs, drainMsOf, confirmed }: Progress): Step['phase'] | undefined {
    const wanted = lease.tenant !== undefined && this.#targets.get(lease.tenant) === lease.binding;
    // A dead link's switch carries nothing for the tenant, but its host may still tag, unless it is cut off.
    const linksFor = (kind: FabricNode['kind']) =>
      [...lease.binding.queues.keys()].filter((link) => kind === 'host' || !this.current.ledger.dead.has(link));
    const allConfirmed = (kind: FabricNode['kind']) =>
      linksFor(kind).every(({ ends }) =>
        ends.every(
          ({ node }) => node.kind !== kind || this.current.ledger.isCutOff(node) || confirmed(node, lease.since),
        ),
      );
    switch (lease.phase) {
      case 'promoting':
        if (!wanted) return 'ended';
        return allConfirmed('switch') ? 'releasing' : undefined;
      case 'releasing':
        if (!wanted) return 'demoting';
        return allConfirmed('host') ? 'dedicated' : undefined;
      case 'dedicated':
        return wanted ? undefined : 'demoting';
      case 'demoting':
        if (wanted) return 'releasing';
        if (allConfirmed('host')) lease.drainedAtMs ??= nowMs + drainMsOf(lease);
        return nowMs >= (lease.drainedAtMs ?? Infinity) ? 'ended' : undefined;
    }
  }

  #vacant(tenant: Tenant, { dscp, queues }: Binding): boolean {
    return [...queues].every(([link, queue]) => {
      const others = this.on(link);
      const blocks = ({ binding }: Lease) =>
        binding.queues.get(link) === queue ||
        clash(this.current.ledger.fabric.dscps, link.classCounts, binding.dscp, dscp);
      if (others.some(blocks)) return false;
      if (others.every(({ phase }) => phase !== 'demoting')) return true;
      // A tenant may be leaving to make room in the weights, and not for its queue.
      return linkExpressible(this.current.ledger, link, [tenant, ...others.map((lease) => lease.tenant)]);
    });
  }
}
