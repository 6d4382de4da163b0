/**
 * What hosts say of their VMs and of themselves. It is stored, so that a restart withdraws no pin, forgets no migration
 * and uncovers no destination.
 */
import { isDeepStrictEqual } from 'node:util';
import { isMac } from '../../model/addresses.js';
import { coveredOn } from '../../model/tenants/auto.js';
import { findHostOrGateway, type Fabric, type Host } from '../../model/fabric.js';
import type { TenantSpec } from '../../model/tenant.js';
import type { Address, KnownVm, OwnAddresses } from '../../protocol/messages.js';
import type { Store } from '../store/store.js';
import { InsideSubnets } from './inside.js';

/** What one host last said. */
interface Listing {
  vms: KnownVm[];
  own?: OwnAddresses | undefined;
  /** Where other agents reach the host's own. */
  address?: Address | undefined;
}

/** Whoever says that an address is theirs: a VM, or else the host or a router of it. */
interface Holder {
  host: Host;
  tenant?: string;
  isLearned?: boolean;
}

const NOTHING: Listing = { vms: [] };

function holdersIn(host: Host, { vms, own }: Listing): [address: string, holder: Holder][] {
  const all = (addresses: string[], holder: Holder) => addresses.map((address): [string, Holder] => [address, holder]);
  return [
    ...all([...(own?.macs ?? []), ...(own?.ips ?? []), ...(own?.routerMacs ?? [])], { host }),
    ...vms.flatMap(({ tenant, addresses = [], macs = [], learned = [] }) => [
      ...all([...addresses, ...macs], { host, tenant }),
      ...all(learned, { host, tenant, isLearned: true }),
    ]),
  ];
}

const addressesIn = (host: Host, listing: Listing) => new Set(holdersIn(host, listing).map(([address]) => address));

export class Inventory {
  readonly inside = new InsideSubnets();
  /** Goes up at each change. */
  version = 0;
  /** Goes up when an agent's address changes. */
  addressVersion = 0;
  readonly #listings = new Map<Host, Listing>();
  /** By address. */
  readonly #holders = new Map<string, Holder[]>();
  readonly #hostsOf = new Map<string, Set<Host>>();
  readonly #aliases = new Map<string, string>();

  constructor(
    private readonly fabric: Fabric,
    private readonly store: Pick<Store, 'contents' | 'stage'>,
  ) {
    for (const { host: name, ...listing } of store.contents.inventories) {
      const host = findHostOrGateway(fabric, name);
      if (host) this.#set(host, listing);
    }
  }

  /** Whether the host's agent has reported at some time, and so may be enforcing what it was told. */
  hasHeard(host: Host): boolean {
    return this.#listings.has(host);
  }

  addressOf(host: Host): Address | undefined {
    return this.#listings.get(host)?.address;
  }

  /** Every name that a VM gives for its tenant. */
  get tenants(): string[] {
    return [...this.#hostsOf.keys()];
  }

  /** Returns the tenants for whose VMs this is news, and the hosts for whose own addresses it is. */
  hear(host: Host, heard: Listing): { tenants: string[]; hosts: Host[] } {
    const before = this.#listings.get(host) ?? NOTHING;
    const listing = { ...heard, vms: heard.vms.map((vm) => this.#withoutTheft(this.#named(vm))) };
    const differs = (key: keyof Listing) => JSON.stringify(before[key]) !== JSON.stringify(listing[key]);
    const hasMoved = differs('own') || differs('address');
    if (!differs('vms') && !hasMoved && this.hasHeard(host)) return { tenants: [], hosts: [] };
    this.store.stage({ inventories: [[host.name, { host: host.name, ...listing }]] });
    this.#set(host, listing);

    const old = addressesIn(host, before);
    const now = addressesIn(host, listing);
    const moved = [...old, ...now].filter((address) => old.has(address) !== now.has(address));
    const rivals = moved.flatMap((address) => this.#holders.get(address) ?? []);
    const tenants = [...before.vms, ...listing.vms, ...rivals].flatMap(({ tenant }) => tenant ?? []);
    // An IP that has just come to have two hosts, or one, stops or starts leading to the other.
    const hosts = moved.flatMap((address) => {
      const holders = isMac(address) ? [] : (this.#holders.get(address) ?? []).filter(({ tenant }) => !tenant);
      return holders.length > 2 ? [] : holders.map((holder) => holder.host);
    });
    return { tenants: [...new Set(tenants)], hosts: [...new Set([...(hasMoved ? [host] : []), ...hosts])] };
  }

  /** The name of the tenant that is also called this. */
  nameOf(alias: string): string {
    return this.#aliases.get(alias) ?? alias;
  }

  /** VMs that were reported under one of a tenant's aliases become its own at once, ahead of their hosts' next reports. */
  setAliases({ name, aliases = [] }: TenantSpec): void {
    for (const alias of aliases) this.#aliases.set(alias, name);
    for (const host of aliases.flatMap((alias) => this.hostsOf(alias))) {
      const listing = this.#listings.get(host) ?? NOTHING;
      this.#set(host, { ...listing, vms: listing.vms.map((vm) => this.#named(vm)) });
    }
  }

  forgetAliases({ aliases = [] }: TenantSpec): void {
    for (const alias of aliases) this.#aliases.delete(alias);
  }

  tenantsOn(host: Host): string[] {
    return [...new Set(this.#listings.get(host)?.vms.map(({ tenant }) => tenant))];
  }

  hostsOf(tenant: string): Host[] {
    return [...(this.#hostsOf.get(tenant) ?? [])];
  }

  vmsOf(tenant: string, host: Host): KnownVm[] {
    return (this.#listings.get(host)?.vms ?? []).filter((vm) => vm.tenant === tenant);
  }

  /** Undefined for a host whose agent does not tell the kinds of traffic apart, or has never been heard. */
  ownOf(host: Host): OwnAddresses | undefined {
    return this.#listings.get(host)?.own;
  }

  /** An address that several hosts have, as each one's container bridge does, leads to none of them. */
  ipsOf(host: Host): string[] {
    const isRival = (holder: Holder) => holder.host !== host && holder.tenant === undefined;
    return this.ownOf(host)?.ips.filter((ip) => !this.#holders.get(ip)?.some(isRival)) ?? [];
  }

  /** Those that the fabric file gives for a gateway, and those that its agent reports. */
  macsOf(host: Host): string[] {
    return [...(host.gateway?.mac ?? []), ...(this.ownOf(host)?.macs ?? [])];
  }

  /** The MAC and IP addresses that lead to the tenant's VMs on a host, of those that have a place. */
  destinationsOf(spec: TenantSpec, host: Host): string[] {
    const covered = coveredOn(spec, host.name);
    const vms = this.vmsOf(spec.name, host).filter(({ id = '' }) => covered?.includes(id) ?? true);
    return this.#vetted(vms, host);
  }

  /** The same for every VM that is attached there. */
  vmAddressesOn(host: Host): string[] {
    return this.#vetted(this.#listings.get(host)?.vms ?? [], host);
  }

  #vetted(vms: KnownVm[], host: Host): string[] {
    const found = vms.flatMap(({ tenant, addresses = [], macs = [], learned = [] }) => [
      ...macs,
      ...addresses,
      ...learned.filter((address) => !this.#isDeclaredByAnother(address, tenant, host)),
    ]);
    return [...new Set(found)];
  }

  /** For pins. An address that two hold, as a migrating VM's is for a moment, is left to ECMP. VMs behind one tunnel end may share it. */
  addressesOf(spec: TenantSpec, host: Host): string[] {
    const isRival = (holder: Holder) =>
      holder.tenant !== undefined && (holder.tenant !== spec.name || holder.host !== host);
    return this.destinationsOf(spec, host).filter((each) => !isMac(each) && !this.#holders.get(each)?.some(isRival));
  }

  #named(vm: KnownVm): KnownVm {
    return this.#aliases.has(vm.tenant) ? { ...vm, tenant: this.nameOf(vm.tenant) } : vm;
  }

  #isDeclaredByAnother(address: string, tenant: string, host: Host): boolean {
    const isAnothers = (holder: Holder) => !holder.isLearned && (holder.tenant !== tenant || holder.host !== host);
    return (
      this.#holders.get(address)?.some(isAnothers) === true ||
      [...this.fabric.gateways.values()].some(({ gateway }) => gateway?.mac?.includes(address))
    );
  }

  /** A guest can send from any address. An address that another tenant was seen at first stays that tenant's. */
  #withoutTheft(vm: KnownVm): KnownVm {
    if (!vm.learned) return vm;
    const isTaken = (address: string) =>
      this.#holders.get(address)?.some((holder) => holder.isLearned && holder.tenant !== vm.tenant);
    return { ...vm, learned: vm.learned.filter((address) => !isTaken(address)) };
  }

  #set(host: Host, listing: Listing): void {
    const before = this.#listings.get(host) ?? NOTHING;
    for (const { tenant } of before.vms) {
      const hosts = this.#hostsOf.get(tenant);
      if (hosts?.delete(host) && !hosts.size) this.#hostsOf.delete(tenant);
    }
    for (const [address] of holdersIn(host, before)) {
      const others = this.#holders.get(address)?.filter((holder) => holder.host !== host) ?? [];
      if (others.length) this.#holders.set(address, others);
      else this.#holders.delete(address);
    }
    if (!isDeepStrictEqual(before.address, listing.address)) this.addressVersion++;
    this.#listings.set(host, listing);
    for (const { tenant } of listing.vms) this.#hostsOf.set(tenant, (this.#hostsOf.get(tenant) ?? new Set()).add(host));
    for (const [address, holder] of holdersIn(host, listing)) {
      const holders = this.#holders.get(address);
      if (holders) holders.push(holder);
      else this.#holders.set(address, [holder]);
    }
    // A gateway's subnets include those beyond it.
    if (!host.gateway) this.inside.replace(subnetsIn(before), subnetsIn(listing));
    this.version++;
  }
}

function subnetsIn({ vms, own }: Listing): string[] {
  const ips = vms.flatMap(({ addresses = [], learned = [] }) => [...addresses, ...learned]);
  return [...(own?.subnets ?? []), ...ips.filter((address) => !isMac(address))];
}
