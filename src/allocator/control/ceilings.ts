/**
 * How far shared tenants may probe while they are busy on the same link.
 *
 * A slow pair sees congestion only once the shared queue is long, and by then a neighbour's TCP has lost packets. So
 * each is kept to what weighted queues would give it: its guarantee, scaled by the link's room over the reservations
 * that are in use. A tenant with no busy neighbour in the shared queue has no ceiling.
 */
import type { Host, Port } from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import type { Tenant } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';

/** Steps keep small changes from being sent to hosts. */
const STEPS = 20;

export class Ceilings {
  /** By tenant: the hosts that say it is busy. */
  readonly #busy = new Map<string, Set<Host>>();
  /** The same by host, for those that have any. */
  readonly #busyOn = new Map<Host, string[]>();

  constructor(
    private readonly ledger: Ledger,
    private readonly isDedicated: (tenant: Tenant) => boolean,
    /** A bond does not use the link at this port of its host. */
    private readonly isStandby: (port: Port) => boolean = () => false,
  ) {}

  get busy(): string[] {
    return [...this.#busy.keys()];
  }

  /** Returns whether any tenant has started or stopped being busy. */
  hear(host: Host, now: string[] = []): boolean {
    const before = this.#busyOn.get(host) ?? [];
    if (now.length) this.#busyOn.set(host, now);
    else this.#busyOn.delete(host);
    let changed = false;
    for (const name of now) {
      changed ||= !this.#busy.has(name);
      this.#busy.set(name, (this.#busy.get(name) ?? new Set<Host>()).add(host));
    }
    for (const name of before) {
      if (now.includes(name) || !this.#busy.get(name)?.delete(host) || this.#busy.get(name)?.size) continue;
      this.#busy.delete(name);
      changed = true;
    }
    return changed;
  }

  /** A host that has fallen silent will never say that its tenants have stopped. Returns as `hear` does. */
  forget(isSilent: (host: Host) => boolean): boolean {
    const silent = [...this.#busyOn.keys()].filter(isSilent);
    return silent.map((host) => this.hear(host)).includes(true);
  }

  /** As a multiple of each pair's guarantee. A dedicated tenant counts as in use, since it may be at any moment. */
  of(tenant: Tenant): number | undefined {
    if (!this.#busy.has(tenant.spec.name)) return undefined;
    let least = Infinity;
    for (const link of tenant.links.keys()) {
      if (link.isGuess || link.ends.some(this.isStandby)) continue;
      const others = this.ledger.tenantsOn(link).filter((other) => other !== tenant);
      const dedicated = others.filter(this.isDedicated);
      const rivals = others.filter((other) => this.#busy.has(other.spec.name) && !dedicated.includes(other));
      for (const port of rivals.length ? link.ends : []) {
        const usedBps = [tenant, ...rivals, ...dedicated].reduce((sum, each) => sum + reservedAt(each, port), 0);
        least = Math.min(least, (link.speedBps - link.systemBps) / usedBps);
      }
    }
    return least < Infinity ? Math.max(1, Math.floor(least * STEPS) / STEPS) : undefined;
  }
}
