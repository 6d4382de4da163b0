/** What hosts say of their VMs. It is stored, so that a restart withdraws no pin and forgets no migration. */
import { hasLoops, type Fabric, type Host } from '../model/fabric.js';
import type { KnownVm } from '../protocol/messages.js';
import type { Store } from '../store/store.js';

export class Inventory {
  readonly #vms = new Map<Host, KnownVm[]>();
  /** By address: who says that they have it. */
  readonly #claims = new Map<string, KnownVm[]>();
  readonly #hostsOf = new Map<string, Set<Host>>();

  constructor(
    private readonly fabric: Fabric,
    private readonly store: Store,
  ) {
    for (const { host: name, vms } of store.contents.inventories) {
      const host = fabric.hosts.get(name);
      if (host) this.#set(host, vms);
    }
  }

  /** Returns the tenants for which this is news. */
  hear(host: Host, vms: KnownVm[]): string[] {
    const before = this.#vms.get(host) ?? [];
    if (JSON.stringify(before) === JSON.stringify(vms)) return [];
    this.store.write({ inventories: [[host.name, vms.length ? { host: host.name, vms } : undefined]] });
    this.#set(host, vms);
    const both = [...before, ...vms];
    const rivals = hasLoops(this.fabric)
      ? both.flatMap(({ addresses = [] }) => addresses.flatMap((address) => this.#claims.get(address) ?? []))
      : [];
    return [...new Set([...both, ...rivals].map(({ tenant }) => tenant))];
  }

  hostsOf(tenant: string): Host[] {
    return [...(this.#hostsOf.get(tenant) ?? [])];
  }

  vmsOf(tenant: string, host: Host): KnownVm[] {
    return (this.#vms.get(host) ?? []).filter((vm) => vm.tenant === tenant);
  }

  /** An address that two claim, as a migrating VM's is for a moment, is left to ECMP. VMs behind one tunnel end may share it. */
  addressesOf(tenant: string, host: Host): string[] {
    const own = this.vmsOf(tenant, host);
    const addresses = new Set(own.flatMap((vm) => vm.addresses ?? []));
    return [...addresses].filter((address) => this.#claims.get(address)?.every((vm) => own.includes(vm)));
  }

  #set(host: Host, vms: KnownVm[]): void {
    for (const vm of this.#vms.get(host) ?? []) {
      const hosts = this.#hostsOf.get(vm.tenant);
      if (hosts?.delete(host) && !hosts.size) this.#hostsOf.delete(vm.tenant);
      for (const address of vm.addresses ?? []) {
        const others = this.#claims.get(address)?.filter((other) => other !== vm) ?? [];
        if (others.length) this.#claims.set(address, others);
        else this.#claims.delete(address);
      }
    }
    this.#vms.set(host, vms);
    for (const vm of vms) {
      this.#hostsOf.set(vm.tenant, (this.#hostsOf.get(vm.tenant) ?? new Set()).add(host));
      for (const address of vm.addresses ?? []) this.#claims.set(address, [...(this.#claims.get(address) ?? []), vm]);
    }
  }
}
