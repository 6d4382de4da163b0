/** What a host needs to keep each tag on its tree: where every one of its tenants' members is. */
import { isDeepStrictEqual } from 'node:util';
import { choicesOf } from '../../binding/pins.js';
import { hasFifo, hopsFrom, hostsAndGatewaysOf, rackOf, type Host, type Port } from '../../model/fabric.js';
import { outsideBpsOn } from '../../model/hose.js';
import { MAX_RATE_BPS } from '../../model/rate.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';
import { MOST_LISTED_HOSTS } from '../../protocol/rosters.js';
import type { Situation } from '../control/situation.js';
import type { HostDesire } from '../peers/host-peer.js';
import { idsOf, pagesOfHosts } from '../peers/rosters.js';
import { unpinnedOf, type Unpinned } from './pinning.js';
import { remembered } from './remembered.js';

export type Reach = Pick<HostDesire['tenants'][number], 'covers' | 'roster' | 'inbound'>;
type Outside = Pick<NonNullable<HostDesire['steering']>, 'routes' | 'gatewayMacs'>;

/** Of each gateway's, so that they fit among the routes. */
const MOST_GATEWAY_IPS = 2;

/**
 * The hosts that the tenant's links lead to. A degraded tenant may have lost the way to some of them, or to all. A tenant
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

/** A host of the tenant that has not said where its VMs are. Until it does, the tenant's tag goes anywhere. */
export function unlocatedHostOf({ inventory }: Situation, tenant: Tenant): Host | undefined {
  // A service's tag follows the hosts' own traffic, which has no guarantee to lose.
  if (tenant.spec.service || tenant.hosts.size < 2) return undefined;
  return [...tenant.hosts.keys()].find((host) => !inventory.ownOf(host));
}

function outsideOf({ fabric, inventory }: Situation): Outside {
  const gateways = [...fabric.gateways.values()];
  const gatewayIps = gateways.flatMap((gateway) => inventory.ipsOf(gateway).slice(0, MOST_GATEWAY_IPS));
  return {
    routes: gateways.length ? inventory.inside.routes(fabric, gatewayIps) : [],
    gatewayMacs: gateways.flatMap((host) => inventory.macsOf(host)),
  };
}

function inboundOf({ ledger, inventory }: Situation, tenant: Tenant, gateway: Host) {
  return hostsJoinedTo(ledger, tenant, gateway).map((host) => ({
    host: host.name,
    guaranteeBps: Math.min(MAX_RATE_BPS, outsideBpsOn(tenant, host)),
    addresses: inventory.destinationsOf(tenant.spec, host),
  }));
}

function reachAmong(now: Situation, tenant: Tenant, hosts: Host[], isLocated: boolean, unpinned?: Unpinned): Reach {
  const { ledger, inventory } = now;
  const vmsOn = (host: Host) =>
    inventory.destinationsOf(tenant.spec, host).filter((address) => !unpinned?.addresses.has(address));
  // A host's own address is never pinned, so a tunnel to it is covered only where no switch has a choice.
  const hasChoice = !unpinned?.ports.size && choicesOf(ledger, tenant).length > 0;
  if (tenant.hosts.size > MOST_LISTED_HOSTS) {
    const pages = idsOf(pagesOfHosts(ledger, inventory, hosts, vmsOn));
    return { roster: { pages, ...(isLocated && { covers: hasChoice ? 'vms' : 'hosts' }) } };
  }
  if (!isLocated) return {};
  const vms = Object.fromEntries(hosts.map((host) => [host.name, vmsOn(host)]));
  return { covers: { vms, hosts: hasChoice ? [] : hosts.map(({ name }) => name) } };
}

export class Coverage {
  /** Hosts must then know which of their best effort crosses the gateways' ports. */
  readonly #hasFifo: boolean;
  readonly #reaches = remembered(
    () => [this.now.inventory.version, this.now.ledger.dead],
    () => new WeakMap<Tenant, Map<Host, Reach>>(),
  );
  readonly #outside = remembered(
    () => [this.now.inventory.version],
    () => outsideOf(this.now),
  );
  #reviewed: Outside | undefined;

  constructor(private readonly now: Situation) {
    this.#hasFifo = hasFifo(now.fabric);
  }

  /** What can be pinned of the tenant has changed. */
  forget(tenant: Tenant): void {
    this.#reaches().delete(tenant);
  }

  /** The hosts for which the way out has changed since the last call. */
  review(): Host[] {
    const before = this.#reviewed;
    this.#reviewed = this.#outside();
    return isDeepStrictEqual(before, this.#reviewed) ? [] : hostsAndGatewaysOf(this.now.fabric);
  }

  steeringOf({ gateway }: Host, tenants: HostDesire['tenants']) {
    const { dscps } = this.now.fabric;
    const { routes, gatewayMacs } = this.#outside();
    return {
      controlDscp: dscps.control,
      keptDscps: dscps.kept,
      isGateway: gateway !== undefined,
      gatewayMacs: gateway ? [] : gatewayMacs,
      routes: tenants.some(({ outside }) => outside?.tagged) || (this.#hasFifo && !gateway) ? routes : [],
    };
  }

  reachOf(tenant: Tenant, from: Host): Reach {
    const { now } = this;
    if (from.gateway) return { inbound: inboundOf(now, tenant, from) };
    const known = this.#reaches().get(tenant) ?? new Map<Host, Reach>();
    this.#reaches().set(tenant, known);
    const reach = known.get(from);
    if (reach) return reach;
    const unpinned = unpinnedOf(now, tenant);
    const isLocated = !unlocatedHostOf(now, tenant);
    const hosts = isLocated ? hostsJoinedTo(now.ledger, tenant, from, unpinned) : [...tenant.hosts.keys()];
    const found = reachAmong(now, tenant, hosts, isLocated, unpinned);
    // Hosts that reach each other have the same answer, unless some port leads only one way.
    const alike = unpinned?.ports.size ? hosts.filter((host) => rackOf(host) === rackOf(from)) : hosts;
    for (const host of [from, ...alike]) known.set(host, found);
    return found;
  }
}
