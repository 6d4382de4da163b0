/** Adds to a host's state what it needs to keep each tag on its tree: where every one of its tenants' members is. */
import { choicesOf } from '../../binding/pins.js';
import { hasFifo, hopsFrom, hostsAndGatewaysOf, rackOf, type Host, type Port } from '../../model/fabric.js';
import { outsideBpsOn } from '../../model/hose.js';
import { MAX_RATE_BPS } from '../../model/rate.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';
import { MOST_LISTED_HOSTS } from '../../protocol/rosters.js';
import { tenantsTaggedBy } from '../control/states.js';
import type { HostDesire } from './host-peer.js';
import type { Inventory } from './inventory.js';
import type { Pinning, Unpinned } from './pinning.js';
import { idsOf, pagesOfHosts } from './rosters.js';

type Reach = Pick<HostDesire['tenants'][number], 'covers' | 'roster'>;
type Outside = Pick<NonNullable<HostDesire['steering']>, 'routes' | 'gatewayMacs'>;

/** Of each gateway's, so that they fit among the routes. */
const MOST_GATEWAY_IPS = 2;

/**
 * Those that the tenant's links lead to. One that is degraded may have lost the way to some of its hosts, or to all. One
 * that is not pinned has no way that it can be kept to.
 */
function hostsJoinedTo({ dead }: Ledger, tenant: Tenant, from: Host, unpinned?: Unpinned): Host[] {
  if (!needsQueue(tenant)) return [];
  const leadsOn = (port: Port) =>
    (port.node === from || port.node.kind === 'switch') &&
    tenant.links.has(port.link) &&
    !dead.has(port.link) &&
    !unpinned?.ports.has(port);
  const reached = hopsFrom([from], leadsOn);
  return [...tenant.hosts.keys()].filter((host) => reached.has(host));
}

export class Coverage {
  /** Hosts must then know which of their best effort crosses the gateways' ports. */
  readonly #hasFifo: boolean;
  #version = -1;
  #reaches = new WeakMap<Tenant, Map<Host, Reach>>();
  #outside: Outside = { routes: [], gatewayMacs: [] };

  constructor(
    private readonly ledger: Ledger,
    private readonly inventory: Inventory,
    private readonly pinning: Pinning,
  ) {
    this.#hasFifo = hasFifo(ledger.fabric);
  }

  forget(tenant: Tenant): void {
    this.#reaches.delete(tenant);
  }

  /** A host of the tenant that has not said where its VMs are. Until it does, the tenant's tag goes anywhere. */
  unlocatedHostOf(tenant: Tenant): Host | undefined {
    // A service's tag follows the hosts' own traffic, which has no guarantee to lose.
    if (tenant.spec.service || tenant.hosts.size < 2) return undefined;
    return [...tenant.hosts.keys()].find((host) => !this.inventory.ownOf(host));
  }

  /** Takes in a change of the inventory. Returns the hosts for which the way out has changed. */
  review(): Host[] {
    const { fabric } = this.ledger;
    const before = this.#outside;
    if (this.#version === this.inventory.version) return [];
    this.#version = this.inventory.version;
    this.#reaches = new WeakMap();
    if (!fabric.gateways.size) return [];
    const gateways = [...fabric.gateways.values()];
    const gatewayIps = gateways.flatMap((gateway) => this.inventory.ipsOf(gateway).slice(0, MOST_GATEWAY_IPS));
    this.#outside = {
      routes: this.inventory.inside.routes(fabric, gatewayIps),
      gatewayMacs: gateways.flatMap((host) => this.inventory.macsOf(host)),
    };
    return JSON.stringify(before) === JSON.stringify(this.#outside) ? [] : hostsAndGatewaysOf(fabric);
  }

  addTo(desire: HostDesire, host: Host): HostDesire {
    const { fabric } = this.ledger;
    const placed = tenantsTaggedBy(this.ledger, host);
    const tenants = desire.tenants.map((entry, i) => {
      const tenant = placed[i];
      if (!tenant) return entry;
      if (host.gateway) return { ...entry, inbound: this.#inboundOf(tenant, host) };
      const { covers, roster } = this.#reachOf(tenant, host);
      const precedence = entry.service && Object.keys(fabric.spec.services ?? {}).indexOf(entry.name);
      return { ...entry, covers, roster, precedence };
    });
    const steering = {
      controlDscp: fabric.dscps.control,
      keptDscps: fabric.dscps.kept,
      isGateway: host.gateway !== undefined,
      gatewayMacs: host.gateway ? [] : this.#outside.gatewayMacs,
      routes:
        tenants.some(({ outside }) => outside?.tagged) || (this.#hasFifo && !host.gateway) ? this.#outside.routes : [],
      hostIps: {},
    };
    return { ...desire, tenants, steering };
  }

  #reachOf(tenant: Tenant, from: Host): Reach {
    const known = this.#reaches.get(tenant) ?? new Map<Host, Reach>();
    this.#reaches.set(tenant, known);
    const reach = known.get(from);
    if (reach) return reach;
    const unpinned = this.pinning.unpinnedOf(tenant);
    const isLocated = !this.unlocatedHostOf(tenant);
    const hosts = isLocated ? hostsJoinedTo(this.ledger, tenant, from, unpinned) : [...tenant.hosts.keys()];
    const found = this.#reachAmong(tenant, hosts, isLocated, unpinned);
    // Hosts that reach each other have the same answer, unless some port leads only one way.
    const alike = unpinned?.ports.size ? hosts.filter((host) => rackOf(host) === rackOf(from)) : hosts;
    for (const host of [from, ...alike]) known.set(host, found);
    return found;
  }

  #reachAmong(tenant: Tenant, hosts: Host[], isLocated: boolean, unpinned: Unpinned | undefined): Reach {
    const vmsOn = (host: Host) =>
      this.inventory.destinationsOf(tenant.spec, host).filter((address) => !unpinned?.addresses.has(address));
    // A host's own address is never pinned, so a tunnel to it is covered only where no switch has a choice.
    const hasChoice = !unpinned?.ports.size && choicesOf(this.ledger, tenant).length > 0;
    if (tenant.hosts.size > MOST_LISTED_HOSTS) {
      const covers = hasChoice ? 'vms' : 'hosts';
      return {
        roster: { pages: idsOf(pagesOfHosts(this.ledger, this.inventory, hosts, vmsOn)), ...(isLocated && { covers }) },
      };
    }
    if (!isLocated) return {};
    const vms = Object.fromEntries(hosts.map((host) => [host.name, vmsOn(host)]));
    return {
      covers: { vms, hosts: hasChoice ? [] : hosts.map(({ name }) => name) },
    };
  }

  #inboundOf(tenant: Tenant, gateway: Host) {
    return hostsJoinedTo(this.ledger, tenant, gateway).map((host) => ({
      host: host.name,
      guaranteeBps: Math.min(MAX_RATE_BPS, outsideBpsOn(tenant, host)),
      addresses: this.inventory.destinationsOf(tenant.spec, host),
    }));
  }
}
