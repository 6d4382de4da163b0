/**
 * Moves reservations after the libvirt domains that hosts report. It compares states and hears no events, so reports
 * that are late, repeated or lost in a restart all lead to the same place. A host gives a reservation up only by its
 * own word that the VM has left.
 */
import { messageOf } from '../../model/errors.js';
import type { Host } from '../../model/fabric.js';
import type { Move, Tenant } from '../../model/tenant.js';
import { endMigration, migrate } from '../../placement/migration.js';
import type { Logger } from '../../system/log.js';
import type { Admissions } from './admissions.js';

const MOST_REMEMBERED = 200_000;

interface Sighting {
  id: string;
  host: Host;
  sinceMs: number;
  vm: string | undefined;
}

class VmMigrations {
  /** By tenant: why its reservation could not follow. Those are tried again at each interval. */
  readonly stuck = new Map<string, string>();
  /** By domain: where it last ran with a reservation. */
  readonly #homes = new Map<string, Host>();

  constructor(
    private readonly admissions: Admissions,
    private readonly log: Logger,
  ) {}

  follow(name: string): void {
    try {
      const { tenants } = this.admissions.control;
      let tenant = tenants.get(name);
      while (tenant && this.#step(tenant)) tenant = tenants.get(name);
      this.stuck.delete(name);
    } catch (error) {
      const reason = `its reservation cannot follow a VM that has moved: ${messageOf(error)}`;
      if (this.stuck.get(name) !== reason) this.log.warn({ tenant: name }, reason);
      this.stuck.set(name, reason);
    }
  }

  #sightings({ spec: { name } }: Tenant): Sighting[] {
    const { inventory } = this.admissions.control;
    return inventory.hostsOf(name).flatMap((host) => {
      const seen = inventory.vmsOf(name, host).flatMap(({ domain, vm }) => (domain ? { ...domain, host, vm } : []));
      return [...new Map(seen.map((sighting) => [sighting.id, sighting])).values()];
    });
  }

  /** Whether it changed anything. */
  #step(tenant: Tenant): boolean {
    const sightings = this.#sightings(tenant);
    const [underWay] = tenant.moves ?? [];
    if (!underWay) {
      const move = this.#nextMove(tenant, sightings);
      if (!move) return false;
      this.admissions.transact((draft) => migrate(draft, tenant, move, move.domain !== undefined));
      this.log.info({ tenant: tenant.spec.name, from: move.from.name, to: move.to.name }, 'following a VM');
      return true;
    }
    const isOn = (host: Host) => sightings.some((seen) => seen.id === underWay.domain && seen.host === host);
    if (!underWay.domain || (isOn(underWay.from) && isOn(underWay.to))) return false;
    this.admissions.transact((draft) => endMigration(draft, tenant, isOn(underWay.to) ? 'finish' : 'cancel'));
    return true;
  }

  #nextMove({ spec, hosts }: Tenant, sightings: Sighting[]): Move | undefined {
    const { peers, inventory } = this.admissions.control;
    const running = new Map<Host, number>();
    for (const { host } of sightings) running.set(host, (running.get(host) ?? 0) + 1);
    const spare = (host: Host) => (hosts.get(host) ?? 0) - (running.get(host) ?? 0);
    const isVacant = (host: Host) => {
      const peer = peers.host(host);
      const ofDomains = inventory.vmsOf(spec.name, host).filter(({ domain }) => domain).length;
      const byHand = (peer.usageOf(spec.name, performance.now())?.attached ?? 0) - ofDomains;
      return peer.connected(performance.now()) && spare(host) > Math.max(0, byHand);
    };

    if (this.#homes.size > MOST_REMEMBERED) this.#homes.clear();
    for (const { id, host } of sightings) if (spare(host) >= 0) this.#homes.set(id, host);
    for (const { id, host: to, sinceMs, vm: name } of sightings
      .filter(({ host }) => spare(host) < 0)
      .sort((a, b) => b.sinceMs - a.sinceMs)) {
      const vm = name !== undefined && spec.vmGuarantees?.[name] ? name : undefined;
      const twin = sightings.find((seen) => seen.id === id && seen.host !== to);
      if (twin && twin.sinceMs < sinceMs && spare(twin.host) >= 0)
        return { from: twin.host, to, vms: 1, vm, domain: id };
      const home = this.#homes.get(id);
      const from = twin || home === to ? undefined : [...(home ? [home] : []), ...hosts.keys()].find(isVacant);
      if (from) return { from, to, vms: 1, vm };
    }
    return undefined;
  }
}

export function followDomains(admissions: Admissions, log: Logger): void {
  const migrations = new VmMigrations(admissions, log);
  const follow = (names: Iterable<string>) => {
    for (const name of [...names]) migrations.follow(name);
  };
  const { control } = admissions;
  control.on('inventory', follow).on('interval', () => follow(migrations.stuck.keys()));
  // A crash may have come between storing a report and acting on it.
  control.once('interval', () =>
    follow([...control.tenants.keys()].filter((name) => control.inventory.hostsOf(name).length)),
  );
}
