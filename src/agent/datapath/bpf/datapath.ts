/**
 * agent/datapath/bpf/ is the datapath for hosts that load no module.
 *
 * tc eBPF programs for identity, metering and tagging, and the kernel's HTB for queueing.
 */
import { present } from '../../../model/errors.js';
import type { Probing } from '../../../protocol/policy.js';
import {
  QDISC_HANDLE,
  type Counters,
  type Datapath,
  type HostSettings,
  type Installed,
  type InstalledVm,
  type TenantSettings,
  type VmSettings,
} from '../datapath.js';
import type { VmLanes, VmPairs } from '../lanes.js';
import type { Subscription } from '../netlink/addon.js';
import type { FoundClass } from '../netlink/htb.js';
import { findInterface, listInterfaces, REMOVALS, watchNetwork } from '../netlink/route.js';
import { deleteQdisc, ROOT_PARENT, type Qdisc } from '../netlink/tc.js';
import { decodeSightings, decodeSteering, encodeSteering, isVirtual, type AddressEntry } from '../steering.js';
import { readAddresses, setAddresses } from './addresses.js';
import { classesOf, dedicatedClass, lentLeaf, SYSTEM_CLASS, vmClass } from './classes.js';
import { findHooks, hook, isHooked, renewHooks, roleOfVm, unhook } from './hooks.js';
import { Lanes } from './lanes.js';
import { isInsideSplitter } from './leaves.js';
import { bpfAddon, loadPrograms, OBJECT_PATH, unload, type Loaded } from './load.js';
import { Queues } from './queues.js';
import {
  keyOf,
  mapsOf,
  MAX_SLOTS,
  readMeter,
  setPatiently,
  SYSTEM_SLOT,
  zero,
  type Maps,
  type Table,
} from './records.js';

export class BpfDatapath implements Datapath {
  readonly name = 'bpf';
  readonly #maps: Maps;
  readonly #lanes: Lanes;
  #queues: Queues | undefined;
  #busy: Subscription | undefined;
  /** Interfaces that someone has taken the programs off. Undefined when that needs looking into. */
  #unhooked: Set<number> | undefined;
  readonly #watch = watchNetwork(() => (this.#unhooked = undefined), REMOVALS);
  /** Slots are used in a cycle, so a packet in flight never meets a new owner. */
  readonly #lastSlots = new Map<object, number>();

  private constructor(private readonly loaded: Loaded) {
    this.#maps = mapsOf(loaded);
    this.#lanes = new Lanes(this.#maps);
  }

  /** Adopts the maps that are in use here, and then swaps in its own programs. No packet meets neither. */
  static async open(objectPath = OBJECT_PATH): Promise<BpfDatapath> {
    const hooks = await findHooks();
    const loaded = await loadPrograms(objectPath, hooks[0]?.programId ?? 0);
    await renewHooks(hooks, loaded);
    const datapath = new BpfDatapath(loaded);
    await datapath.read();
    return datapath;
  }

  async read(): Promise<Installed> {
    const unhooked = this.#unhooked ?? (await this.#survey());
    const host = this.#host;
    if (this.#queues?.ifindex !== host?.uplink) this.#queues = host?.uplink ? new Queues(host.uplink) : undefined;
    const classes = await this.#queues?.read();
    return {
      host: host && {
        settings: unhooked.has(host.uplink) ? { ...host, uplink: 0 } : host,
        queueing: !unhooked.has(host.uplink) && (this.#queues?.has(this.#classes()) ?? false),
        counters: this.#counters(SYSTEM_SLOT, classes?.get(SYSTEM_CLASS)),
      },
      tenants: [...this.#maps.tenants.entries.values()],
      vms: this.#vms(classes).filter(({ ifindex }) => !unhooked.has(ifindex)),
    };
  }

  readVms(): Promise<InstalledVm[]> {
    return Promise.resolve(this.#vms());
  }

  async setHost(settings: HostSettings): Promise<void> {
    const before = this.#host;
    const { uplink } = settings;
    if (this.#maps.slots.entries.has(uplink)) throw new Error("cannot set the uplink: the interface is a VM's");
    if (!before) zero(this.#maps.meters, SYSTEM_SLOT);
    if (uplink) await hook(uplink, 'the uplink', 'uplink', this.loaded);
    this.#maps.host.set(0, settings);
    this.#unhooked?.delete(uplink);
    if (before?.uplink === uplink) return this.#queueing?.write(this.#classes());
    this.#queues = uplink ? new Queues(uplink) : undefined;
    if (before?.uplink) await unhook(before.uplink);
  }

  async setTenant(settings: TenantSettings): Promise<void> {
    const { tenants, policers } = this.#maps;
    const slot = this.#tenantSlot(settings.name) ?? this.#freeSlot(tenants, `set tenant "${settings.name}"`, 'tenants');
    const before = tenants.entries.get(slot);
    // A rebinding changes no class, and so costs the same however many there are.
    if (before?.reservationBps !== settings.reservationBps || before.guaranteeBps !== settings.guaranteeBps) {
      await this.#queueing?.write(this.#classes({ tenants: new Map(tenants.entries).set(slot, settings) }));
    }
    if (!before) zero(policers, slot);
    tenants.set(slot, settings);
    // Queued packets cannot be retagged, and their DSCP is about to be another tenant's.
    if (before && !before.limited && before.dscp !== settings.dscp) {
      await this.#queueing?.drain(dedicatedClass(slot), lentLeaf(present(this.#host)));
    }
  }

  async deleteTenant(name: string): Promise<void> {
    const { vms } = this.#maps;
    const slot = this.#tenantSlot(name);
    if (slot === undefined) throw new Error(`cannot remove tenant "${name}": no such tenant`);
    for (const { ifindex, tenantSlot } of [...vms.entries.values()]) {
      if (tenantSlot !== slot) continue;
      if (!this.#unhooked?.has(ifindex)) throw new Error(`cannot remove tenant "${name}": the tenant still has VMs`);
      await this.deleteVm(ifindex);
    }
    this.#forgetTenant(slot);
    await this.#settleClasses();
  }

  async setVm({ ifindex, tenant, label, guaranteeBps, steering }: VmSettings): Promise<void> {
    const { vms, slots, meters, activities, pairs, steerings, sightings } = this.#maps;
    const tenantSlot = this.#tenantSlot(tenant);
    if (tenantSlot === undefined) throw new Error(`cannot attach ${label}: no such tenant`);
    if (ifindex === this.#host?.uplink) throw new Error(`cannot attach ${label}: the interface is the uplink`);
    const known = slots.entries.get(ifindex);
    const slot = known ?? this.#freeSlot(vms, `attach ${label}`, 'VMs');
    const record = { ifindex, tenantSlot, label, guaranteeBps };

    // Until its slot is entered, the programs pass over the interface.
    if (!isVirtual(ifindex)) await hook(ifindex, label, roleOfVm((await findInterface(ifindex)).kind), this.loaded);
    await this.#queueing?.write(this.#classes({ vms: new Map(vms.entries).set(slot, record) }));
    if (known === undefined) for (const map of [meters, activities, pairs]) zero(map, slot);
    if (vms.entries.get(slot)?.tenantSlot !== tenantSlot) {
      this.#lanes.forget(slot);
      zero(sightings, slot);
    }
    steerings.set(keyOf(slot), encodeSteering(steering));
    vms.set(slot, record);
    slots.set(ifindex, slot);
    this.#unhooked?.delete(ifindex);
  }

  async deleteVm(ifindex: number): Promise<void> {
    this.#forgetVm(ifindex);
    if (!isVirtual(ifindex)) await unhook(ifindex);
    await this.#settleClasses();
  }

  readPolicy(): Promise<Buffer> {
    return Promise.resolve(this.#maps.policy.get(keyOf(0)) ?? Buffer.alloc(0));
  }

  setPolicy(policy: Buffer): Promise<void> {
    if (policy.length) setPatiently(this.#maps.policy, keyOf(0), policy);
    else this.#maps.policy.delete(keyOf(0));
    return Promise.resolve();
  }

  readAddresses(): Promise<AddressEntry[]> {
    return Promise.resolve(readAddresses(this.#maps.addresses));
  }

  setAddresses(entries: AddressEntry[]): Promise<void> {
    return Promise.resolve().then(() => setAddresses(this.#maps.addresses, entries));
  }

  watchBusy(onBusy: () => void): void {
    this.#busy?.close();
    this.#busy = new (bpfAddon().Ring)(present(this.loaded.maps.qs_busy), onBusy);
  }

  async readPairs(): Promise<VmPairs[]> {
    return this.#queues ? this.#lanes.read(await this.#queues.read()) : [];
  }

  async setLanes(vms: VmLanes[], probing: Probing): Promise<void> {
    if (this.#queueing) await this.#lanes.set(this.#queueing, present(this.#host), vms, probing);
  }

  owns({ kind, handle, parent }: Qdisc): boolean {
    if (parent === ROOT_PARENT) return kind === 'htb' && handle === QDISC_HANDLE;
    return parent >>> 16 === QDISC_HANDLE >>> 16 || isInsideSplitter(parent);
  }

  async startQueueing(uplink: number): Promise<void> {
    if (this.#queues?.ifindex !== uplink) throw new Error("cannot add the qdisc: the device is not QShare's uplink");
    await this.#queues.create();
    const classes = this.#classes();
    await this.#queues.write(classes);
    await this.#queues.prune(classes);
  }

  async stopQueueing(uplink: number): Promise<void> {
    await deleteQdisc(uplink, 'htb');
    await this.#queues?.read();
  }

  async clear(): Promise<void> {
    const { host, tenants, slots, policy, addresses } = this.#maps;
    await this.#queues?.read();
    if (this.#queueing) await this.stopQueueing(this.#queueing.ifindex); // half of a tree, which `read` does not count
    for (const ifindex of new Set((await findHooks()).map((filter) => filter.ifindex))) await unhook(ifindex);
    for (const ifindex of [...slots.entries.keys()]) this.#forgetVm(ifindex);
    for (const slot of [...tenants.entries.keys()]) this.#forgetTenant(slot);
    for (const key of addresses.keys()) addresses.delete(key);
    policy.delete(keyOf(0));
    host.delete(0);
    this.#queues = undefined;
  }

  close(): void {
    this.#watch.close();
    this.#busy?.close();
    unload(this.loaded);
  }

  get #host(): HostSettings | undefined {
    return this.#maps.host.entries.get(0);
  }

  get #queueing(): Queues | undefined {
    return this.#queues?.exists ? this.#queues : undefined;
  }

  #classes({ tenants = this.#maps.tenants.entries, vms = this.#maps.vms.entries } = {}) {
    if (!this.#host) throw new Error('the host is not set in this namespace');
    return classesOf(this.#host, tenants, vms);
  }

  async #settleClasses(): Promise<void> {
    const classes = this.#classes();
    await this.#queueing?.prune(classes);
    await this.#queueing?.write(classes);
  }

  #tenantSlot(name: string): number | undefined {
    return this.#maps.tenants.find((tenant) => tenant.name === name);
  }

  #freeSlot<T>(table: Table<T>, operation: string, things: string): number {
    if (table.entries.size >= MAX_SLOTS)
      throw new Error(`cannot ${operation}: the host has its limit of ${MAX_SLOTS} ${things}`);
    let slot = this.#lastSlots.get(table) ?? -1;
    do slot = (slot + 1) % MAX_SLOTS;
    while (table.entries.has(slot));
    this.#lastSlots.set(table, slot);
    return slot;
  }

  #forgetTenant(slot: number): void {
    this.#maps.tenants.delete(slot);
    this.#maps.policers.delete(keyOf(slot));
  }

  #forgetVm(ifindex: number): void {
    const { vms, slots, meters, activities, pairs } = this.#maps;
    const slot = vms.find((vm) => vm.ifindex === ifindex);
    slots.delete(ifindex);
    if (slot === undefined) return;
    vms.delete(slot);
    this.#lanes.forget(slot);
    for (const map of [meters, activities, pairs]) map.delete(keyOf(slot));
  }

  /** The module hears of a deleted interface from the kernel. Here it has to be looked for. */
  async #survey(): Promise<Set<number>> {
    const unhooked = new Set<number>();
    this.#unhooked = unhooked;
    try {
      const hooks = await findHooks();
      const kinds = new Map((await listInterfaces()).map(({ ifindex, kind }) => [ifindex, kind]));
      const { slots, vms, host } = this.#maps;
      const before = vms.entries.size;
      for (const { ifindex } of [...vms.entries.values()]) {
        // One with no slot was half attached when an agent died.
        if (!(kinds.has(ifindex) || isVirtual(ifindex)) || !slots.entries.has(ifindex)) this.#forgetVm(ifindex);
        else if (!isVirtual(ifindex) && !isHooked(hooks, ifindex, roleOfVm(kinds.get(ifindex)))) unhooked.add(ifindex);
      }
      const settings = this.#host;
      if (settings?.uplink && !kinds.has(settings.uplink)) host.set(0, { ...settings, uplink: 0 });
      else if (settings?.uplink && !isHooked(hooks, settings.uplink, 'uplink')) unhooked.add(settings.uplink);
      if (vms.entries.size < before && (await this.#queues?.read())?.size) await this.#settleClasses();
      return unhooked;
    } catch (error) {
      this.#unhooked = undefined;
      throw error;
    }
  }

  #vms(classes?: ReadonlyMap<number, FoundClass>): InstalledVm[] {
    const { vms, tenants, steerings, sightings } = this.#maps;
    return [...vms.entries].map(([slot, { tenantSlot, ...vm }]) => ({
      ...vm,
      tenant: present(tenants.entries.get(tenantSlot)).name,
      steering: decodeSteering(present(steerings.get(keyOf(slot)))),
      counters: this.#counters(slot, classes?.get(vmClass(slot))),
      sightings: decodeSightings(present(sightings.get(keyOf(slot)))),
    }));
  }

  #counters(slot: number, htb: FoundClass | undefined): Counters {
    return {
      ...readMeter(this.#maps, slot),
      held: htb?.overlimits ?? 0,
      overflowDrops: htb?.drops ?? 0,
      flushedDrops: 0,
    };
  }
}
