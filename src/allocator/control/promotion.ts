/**
 * Promotion on demand. Between intervals, a tenant that is held back may take a queue that is free or idle, and no
 * other: busy tenants contend only at the interval, by the paper's score.
 */
import type { Leases } from '../../binding/leases.js';
import { score } from '../../binding/score.js';
import type { Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Peers } from '../peers/peers.js';

/** Agents repeat that a tenant is held back four times a second. */
const WANT_MS = 600;
/** A tenant keeps a new queue for this long, idle or not. */
const LEAST_HOLD_MS = 400;
/** At the interval, a challenger must beat a holder's score by this much. */
const HOLDER_BONUS = 1.1;
/** Agents watch for a second when asked. */
const WATCH_AGAIN_MS = 500;

export class Promotion {
  readonly #wantedMs = new Map<Tenant, number>();
  readonly #newcomers: Tenant[] = [];
  readonly #promotedMs = new WeakMap<Tenant, number>();
  readonly #watchedMs = new Map<Host, number>();

  constructor(
    private readonly leases: Leases,
    private readonly peers: Peers,
    private readonly intervalMs: number,
  ) {}

  want(tenant: Tenant, nowMs: number): void {
    if (nowMs - (this.#wantedMs.get(tenant) ?? -Infinity) > WANT_MS) this.#newcomers.push(tenant);
    this.#wantedMs.set(tenant, nowMs);
  }

  /** Those that have begun to wait since the last call. A queue that became free later was lent by the round that freed it. */
  takeNewcomers(): Tenant[] {
    return this.#newcomers.splice(0).filter((tenant) => !this.leases.targetOf(tenant));
  }

  hasFreeQueues({ links }: Tenant): boolean {
    return [...links.keys()].every(
      (link) => this.leases.on(link).filter(({ phase }) => phase !== 'demoting').length < link.dedicatedQueues,
    );
  }

  promoted(tenant: Tenant, nowMs: number): void {
    if (this.#wantedMs.has(tenant)) this.#promotedMs.set(tenant, nowMs);
  }

  /** Tenants that are held back, and have no queue coming. */
  waiting(nowMs: number): Tenant[] {
    for (const [tenant, atMs] of this.#wantedMs) if (nowMs - atMs > WANT_MS) this.#wantedMs.delete(tenant);
    return [...this.#wantedMs.keys()].filter((tenant) => !this.leases.targetOf(tenant));
  }

  /** The holders whose queues a tenant could use. */
  rivalsOf(tenant: Tenant): Tenant[] {
    return [
      ...new Set(
        [...tenant.links.keys()].flatMap((link) => this.leases.on(link).flatMap((lease) => lease.tenant ?? [])),
      ),
    ];
  }

  isIdle(tenant: Tenant, nowMs: number): boolean {
    if (this.leases.of(tenant)?.phase !== 'dedicated') return false;
    if (nowMs - (this.#promotedMs.get(tenant) ?? -Infinity) < LEAST_HOLD_MS) return false;
    return [...tenant.hosts.keys()].every((host) => this.peers.host(host).isIdle(tenant.spec.name, nowMs));
  }

  /** Has the hosts of these tenants say when they fall idle. */
  watch(tenants: Tenant[], nowMs: number): void {
    for (const host of new Set(tenants.flatMap(({ hosts }) => [...hosts.keys()]))) {
      if (nowMs - (this.#watchedMs.get(host) ?? -Infinity) < WATCH_AGAIN_MS) continue;
      this.#watchedMs.set(host, nowMs);
      this.peers.watch(host);
    }
  }

  scoreBetweenIntervals(tenant: Tenant, nowMs: number): number {
    if (this.leases.targetOf(tenant)) return this.isIdle(tenant, nowMs) ? 0 : Number.MAX_VALUE;
    return this.#wantedMs.has(tenant) ? score(tenant, 1) : 0;
  }

  /** The last interval's usage understates a tenant that woke during it. */
  scoreAtInterval(tenant: Tenant, usage: number, nowMs: number): number {
    const woke = this.#wantedMs.has(tenant) || nowMs - (this.#promotedMs.get(tenant) ?? -Infinity) < this.intervalMs;
    const factor = woke && !this.isIdle(tenant, nowMs) ? 1 : usage;
    return score(tenant, factor) * (this.leases.targetOf(tenant) ? HOLDER_BONUS : 1);
  }
}
