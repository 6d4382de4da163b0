/**
 * Moves reservations after the libvirt domains that hosts report. It compares states and hears no events, so reports
 * that are late, repeated or lost in a restart all lead to the same place. A host gives a reservation up only by its
 * own word that the VM has left.
 */
import { sum } from 'd3-array';
import { messageOf } from '../../model/errors.js';
import type { Host } from '../../model/fabric.js';
import type { Move, Tenant } from '../../model/tenant.js';
import { endMigration, migrate } from '../../placement/migration.js';
import type { Logger } from '../../system/log.js';
import type { Admissions } from './admissions.js';

const MOST_REMEMBERED = 200_000;
const FEW_HOSTS = 32;
const GATHER_MS = 200;

interface Sighting {
  id: string;
  host: Host;
  sinceMs: number;
  vm: string | undefined;
  /** Of its tenant's, which it needs. */
  places: number;
}

/** The NIC that has a guarantee of its own moves by name, and the others with it. */
function movesOf({ spec, hosts }: Tenant, { host: to, vm, places }: Sighting, from: Host, domain?: string): Move[] {
  const named =
    vm !== undefined && Object.hasOwn(spec.vmGuarantees ?? {}, vm) ? [{ from, to, vms: 1, vm, domain }] : [];
  const others = Math.min(places, hosts.get(from) ?? 0) - named.length;
  return [...named, ...(others > 0 ? [{ from, to, vms: others, domain }] : [])];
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
      while (tenant && !tenant.spec.covered && this.#step(tenant)) tenant = tenants.get(name);
      this.stuck.delete(name);
    } catch (error) {
      const reason = `its reservation cannot follow a VM that has moved: ${messageOf(error)}`;
      if (this.stuck.get(name) !== reason) this.log.warn({ tenant: name }, reason);
      this.stuck.set(name, reason);
    }
  }

  /** Each NIC takes a place. If the tenant has too few for that, it was bought by the domain, and each of those takes one. */
  #sightings({ spec }: Tenant): Sighting[] {
    const { inventory } = this.admissions.control;
    const sightings = inventory.hostsOf(spec.name).flatMap((host) => {
      const seen = new Map<string, Sighting>();
      for (const { domain, vm } of inventory.vmsOf(spec.name, host)) {
        const known = domain && seen.get(domain.id);
        if (domain) seen.set(domain.id, { ...domain, host, vm: known?.vm ?? vm, places: (known?.places ?? 0) + 1 });
      }
      return [...seen.values()];
    });
    const nics = sum(new Map(sightings.map(({ id, places }) => [id, places])).values());
    return nics > spec.vms ? sightings.map((sighting) => ({ ...sighting, places: 1 })) : sightings;
  }

  /** Whether it changed anything. */
  #step(tenant: Tenant): boolean {
    const sightings = this.#sightings(tenant);
    const [underWay] = tenant.moves ?? [];
    if (!underWay) {
      const moves = this.#nextMoves(tenant, sightings);
      const [move] = moves;
      if (!move) return false;
      this.admissions.transact((draft) => migrate(draft, tenant, moves, move.domain !== undefined));
      this.log.info({ tenant: tenant.spec.name, from: move.from.name, to: move.to.name }, 'following a VM');
      return true;
    }
    const isOn = (host: Host) => sightings.some((seen) => seen.id === underWay.domain && seen.host === host);
    if (!underWay.domain || (isOn(underWay.from) && isOn(underWay.to))) return false;
    this.admissions.transact((draft) => endMigration(draft, tenant, isOn(underWay.to) ? 'finish' : 'cancel'));
    return true;
  }

  #nextMoves(tenant: Tenant, sightings: Sighting[]): Move[] {
    const { spec, hosts } = tenant;
    const { peers, inventory } = this.admissions.control;
    const running = new Map<Host, number>();
    for (const { host, places } of sightings) running.set(host, (running.get(host) ?? 0) + places);
    const spare = (host: Host) => (hosts.get(host) ?? 0) - (running.get(host) ?? 0);
    const vacancies = (host: Host) => {
      const peer = peers.host(host);
      const ofDomains = inventory.vmsOf(spec.name, host).filter(({ domain }) => domain).length;
      const byHand = (peer.usageOf(spec.name, performance.now())?.attached ?? 0) - ofDomains;
      return peer.connected(performance.now()) ? spare(host) - Math.max(0, byHand) : 0;
    };

    if (this.#homes.size > MOST_REMEMBERED) this.#homes.clear();
    for (const { id, host } of sightings) if (spare(host) >= 0) this.#homes.set(id, host);
    for (const sighting of sightings.filter(({ host }) => spare(host) < 0).sort((a, b) => b.sinceMs - a.sinceMs)) {
      const { id, host: to, sinceMs } = sighting;
      const places = Math.min(sighting.places, -spare(to));
      const twin = sightings.find((seen) => seen.id === id && seen.host !== to);
      if (twin && twin.sinceMs < sinceMs && spare(twin.host) >= 0)
        return movesOf(tenant, { ...sighting, places }, twin.host, id);
      const home = this.#homes.get(id);
      const sources = twin || home === to ? [] : [...(home ? [home] : []), ...hosts.keys()];
      const from = sources.find((host) => vacancies(host) > 0);
      if (from) return movesOf(tenant, { ...sighting, places: Math.min(places, vacancies(from)) }, from);
    }
    return [];
  }
}

/** Returns a function that stops it. */
export function followDomains(admissions: Admissions, log: Logger): () => void {
  const migrations = new VmMigrations(admissions, log);
  const follow = (names: Iterable<string>) => {
    for (const name of [...names]) {
      if (admissions.longChanges.isUnderWay) followSoon(name);
      else migrations.follow(name);
    }
  };
  const { control } = admissions;
  const due = new Set<string>();
  let timer: NodeJS.Timeout | undefined;
  const followSoon = (name: string) => {
    if (!due.size) timer = setTimeout(followDue, GATHER_MS);
    due.add(name);
  };
  const followDue = () => {
    const names = [...due];
    due.clear();
    follow(names);
  };
  control.on('interval', () => follow(migrations.stuck.keys()));
  control.on('inventory', (names) => {
    // A look takes time in the tenant's hosts, and each of a large one's may be about to report.
    const isLarge = (name: string) => (control.tenants.get(name)?.hosts.size ?? 0) > FEW_HOSTS;
    follow(names.filter((name) => !isLarge(name)));
    names.filter(isLarge).forEach(followSoon);
  });
  // A crash may have come between storing a report and acting on it.
  control.once('interval', () =>
    follow([...control.tenants.keys()].filter((name) => control.inventory.hostsOf(name).length)),
  );
  return () => clearTimeout(timer);
}
