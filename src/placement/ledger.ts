import type { Fabric, Host, Link } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';

function add<K>(totals: Map<K, number>, key: K, amount: number): void {
  totals.set(key, (totals.get(key) ?? 0) + amount);
}

/** What admitted tenants have taken of a fabric. All amounts are integers, so releasing undoes reserving exactly. */
export class Ledger {
  readonly #vms = new Map<Host, number>();
  readonly #reservedBps = new Map<Link, number>();
  readonly #tenants = new Map<Link | Host, readonly Tenant[]>();
  readonly #reservableBps: number;
  #totalReservedBps = 0;

  constructor(readonly fabric: Fabric) {
    this.#reservableBps = fabric.links.reduce((sum, link) => sum + link.reservableBps, 0);
  }

  freeSlots(host: Host): number {
    return host.slots - (this.#vms.get(host) ?? 0);
  }

  reservedBps(link: Link): number {
    return this.#reservedBps.get(link) ?? 0;
  }

  freeBps(link: Link): number {
    return link.reservableBps - this.reservedBps(link);
  }

  tenantsOn(place: Link | Host): readonly Tenant[] {
    return this.#tenants.get(place) ?? [];
  }

  /** The share of the fabric's bandwidth that is reserved. */
  get load(): number {
    return this.#totalReservedBps / Math.max(1, this.#reservableBps);
  }

  reserve(tenant: Tenant): void {
    this.#book(tenant, 1);
  }

  release(tenant: Tenant): void {
    this.#book(tenant, -1);
  }

  #book(tenant: Tenant, sign: number): void {
    const { hosts, links } = tenant;
    for (const [host, vms] of hosts) add(this.#vms, host, sign * vms);
    for (const [link, bps] of links) {
      add(this.#reservedBps, link, sign * bps);
      this.#totalReservedBps += sign * bps;
    }
    for (const place of [...hosts.keys(), ...links.keys()]) {
      const others = this.tenantsOn(place).filter((other) => other !== tenant);
      this.#tenants.set(place, sign > 0 ? [...others, tenant] : others);
    }
  }
}
