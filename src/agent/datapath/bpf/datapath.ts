/**
 * agent/datapath/bpf/ is the datapath for hosts that load no module.
 *
 * tc eBPF programs for identity, metering and tagging, and the kernel's HTB for queueing.
 */
import { present } from '../../../model/errors.js';
import { QS_MAX_TENANTS, QS_MAX_VMS, QS_SYSTEM_SLOT } from '../../../model/kernel/constants.js';
import {
  ifindexesOf,
  linksOf,
  QDISC_HANDLE,
  totalSpeedOf,
  withLinks,
  type Activity,
  type Datapath,
  type HostSettings,
  type Installed,
  type InstalledVm,
  type TenantSettings,
  type VmSettings,
} from '../datapath.js';
import type { Subscription } from '../netlink/addon.js';
import type { FoundClass } from '../netlink/htb.js';
import { findInterface, listInterfaces, REMOVALS, watchNetwork } from '../netlink/route.js';
import { deleteQdisc, ROOT_PARENT, type Qdisc } from '../netlink/tc.js';
import type { RateCounters } from '../rates.js';
import { encodeSteering, isVirtual, type AddressEntry } from '../steering.js';
import { readAddresses, setAddresses } from './addresses.js';
import { classesOf, dedicatedClass, SYSTEM_CLASS, vmClass } from './classes.js';
import { findHooks, hook, hookHtb, hookRelay, isHooked, renewHooks, useOfVm, unhook } from './hooks.js';
import { isInsideSplitter } from './leaves.js';
import { bpfAddon, loadPrograms, OBJECT_PATH, unload, type Loaded } from './load.js';
import { RateControl } from './rate-control.js';
import { readCounters, readDetails } from './readings.js';
import {
  excessDscpOf,
  expressOf,
  keyOf,
  mapsOf,
  observingOf,
  readActivity,
  setExpress,
  setLimit,
  setObserving,
  setPatiently,
  setWord,
  zero,
  type Maps,
  type Table,
} from './records.js';
import { addTap, copyPolicyHead, forgetKnownMacs, repairShortcuts } from './shortcuts.js';
import { Uplinks, type ClassesOf } from './uplinks.js';

/** In the map of links, this stands for a bond that has no members. */
const NO_LINK = 0;
const SLOTS = { tenants: QS_MAX_TENANTS, VMs: QS_MAX_VMS };

export class BpfDatapath implements Datapath {
  readonly name = 'bpf';
  readonly #maps: Maps;
  readonly #rates: RateControl;
  readonly #uplinks: Uplinks;
  #busy: Subscription | undefined;
  #relays = new Set<number>();
  /** Interfaces that someone has taken the programs off. Undefined when that needs looking into. */
  #unhooked: Set<number> | undefined;
  readonly #watch = watchNetwork(() => (this.#unhooked = undefined), REMOVALS);
  /** Slots are used in a cycle, so a packet in flight never meets a new owner. */
  readonly #lastSlots = new Map<object, number>();

  private constructor(private readonly loaded: Loaded) {
    this.#maps = mapsOf(loaded);
    for (const [slot, tenant] of this.#maps.tenants.entries)
      Object.assign(tenant, expressOf(this.#maps, slot), excessDscpOf(this.#maps, slot));
    for (const host of this.#maps.host.entries.values()) Object.assign(host, observingOf(this.#maps));
    repairShortcuts(this.#maps);
    this.#rates = new RateControl(loaded, this.#maps, () => (this.#host ? linksOf(this.#host) : []));
    this.#uplinks = new Uplinks(this.#maps);
    this.#followHost();
  }

  /** Adopts the maps that are in use here, and then swaps in its own programs. No packet meets neither. */
  static async open(objectPath = OBJECT_PATH): Promise<BpfDatapath> {
    const hooks = await findHooks();
    const loaded = await loadPrograms(objectPath, hooks[0]?.programId ?? 0);
    const datapath = new BpfDatapath(loaded);
    try {
      await datapath.#hookHtbs();
      await renewHooks(hooks, loaded);
    } catch (error) {
      datapath.close();
      throw error;
    }
    await datapath.read();
    return datapath;
  }

  async read(): Promise<Installed> {
    const unhooked = this.#unhooked ?? (await this.#survey());
    const host = this.#host;
    const classes = await this.#uplinks.read();
    const links = host ? linksOf(host).filter(({ ifindex }) => !unhooked.has(ifindex)) : [];
    const queued = this.#uplinks.complete(this.#classes()).filter((ifindex) => !unhooked.has(ifindex));
    return {
      host: host && {
        settings: withLinks({ ...host, uplink: unhooked.has(host.uplink) ? 0 : host.uplink }, links),
        queued,
        queueing: links.length > 0 && queued.length === links.length,
        counters: present(readCounters(this.#maps, [QS_SYSTEM_SLOT], () => classes.get(SYSTEM_CLASS))[0]),
      },
      tenants: [...this.#maps.tenants.entries.values()],
      vms: this.#vms(classes).filter(({ ifindex }) => !unhooked.has(ifindex)),
    };
  }

  readVms(): Promise<InstalledVm[]> {
    return Promise.resolve(this.#vms());
  }

  async setHost(settings: HostSettings): Promise<void> {
    const before = this.#links;
    const links = ifindexesOf(linksOf(settings));
    if (links.some((ifindex) => this.#maps.slots.entries.has(ifindex)))
      throw new Error("cannot set the uplink: the interface is a VM's");
    if (!this.#host) zero(this.#maps.meters, QS_SYSTEM_SLOT);
    // The programs run as soon as they are attached, and must not touch a packet if the host observes.
    if (settings.observes) setObserving(this.#maps, settings);
    const leaving = before.filter((ifindex) => !links.includes(ifindex));
    // A packet must not meet the programs on a bond and again on its member.
    for (const ifindex of leaving) await unhook(ifindex);
    for (const ifindex of links) {
      await hook(ifindex, 'the uplink', 'uplink', this.loaded);
      this.#unhooked?.delete(ifindex);
    }
    this.#keepHost(settings);
    await this.#uplinks.write(this.#classes());
  }

  async setTenant(settings: TenantSettings): Promise<void> {
    const { tenants, expressUses } = this.#maps;
    const slot = this.#tenantSlot(settings.name) ?? this.#freeSlot(tenants, `set tenant "${settings.name}"`, 'tenants');
    const before = tenants.entries.get(slot);
    // A rebinding changes no class, and so costs the same however many there are.
    const isResized =
      before?.reservationBps !== settings.reservationBps ||
      before.guaranteeBps !== settings.guaranteeBps ||
      before.express?.bps !== settings.express?.bps ||
      before.excessDscp !== settings.excessDscp;
    if (isResized) {
      await this.#uplinks.write(this.#classes({ tenants: new Map(tenants.entries).set(slot, settings) }));
    }
    if (!before) zero(expressUses, slot);
    setExpress(this.#maps, slot, settings.express);
    setWord(this.#maps.excessDscps, slot, settings.excessDscp ?? 0);
    setWord(this.#maps.claimIds, slot, settings.claimId);
    tenants.set(slot, settings);
    this.#rates.follow();
    // Queued packets cannot be retagged, and their DSCP is about to be another tenant's.
    if (before && !before.limited && before.dscp !== settings.dscp) {
      await this.#uplinks.drain(dedicatedClass(slot));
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
    this.#maps.tenants.delete(slot);
    await this.#settleClasses();
  }

  async setVm({ ifindex, tenant, label, guaranteeBps, limitBps, steering }: VmSettings): Promise<void> {
    const { vms, slots, meters, activities, limitUses, expressed, steerings, sightings } = this.#maps;
    const tenantSlot = this.#tenantSlot(tenant);
    if (tenantSlot === undefined) throw new Error(`cannot attach ${label}: no such tenant`);
    if (this.#links.includes(ifindex)) throw new Error(`cannot attach ${label}: the interface is the uplink`);
    const known = slots.entries.get(ifindex);
    const slot = known ?? this.#freeSlot(vms, `attach ${label}`, 'VMs');
    const record = { ifindex, tenantSlot, label, guaranteeBps };

    // Until its slot is entered, the programs pass over the interface.
    if (!isVirtual(ifindex)) await hook(ifindex, label, useOfVm((await findInterface(ifindex)).kind), this.loaded);
    await this.#uplinks.write(this.#classes({ vms: new Map(vms.entries).set(slot, record) }));
    if (known === undefined) for (const map of [meters, activities, limitUses, expressed]) zero(map, slot);
    if (known === undefined) zero(this.#maps.cappings, vmClass(slot) & 0xffff);
    if (vms.entries.get(slot)?.tenantSlot !== tenantSlot) zero(sightings, slot);
    steerings.set(keyOf(slot), encodeSteering(steering));
    forgetKnownMacs(this.#maps);
    setLimit(this.#maps, slot, limitBps);
    vms.set(slot, record);
    this.#rates.follow();
    slots.set(ifindex, slot);
    addTap(this.#maps, ifindex, slot);
    this.#unhooked?.delete(ifindex);
  }

  async deleteVm(ifindex: number): Promise<void> {
    this.#forgetVm(ifindex);
    if (!isVirtual(ifindex)) await unhook(ifindex);
    await this.#settleClasses();
  }

  setRelays(ifindexes: number[]): void {
    const isFree = (ifindex: number) => !this.#links.includes(ifindex) && !this.#maps.slots.entries.has(ifindex);
    for (const ifindex of ifindexes) if (!this.#relays.has(ifindex) && isFree(ifindex)) hookRelay(ifindex, this.loaded);
    this.#relays = new Set(ifindexes.filter(isFree));
  }

  readPolicy(): Promise<Buffer> {
    return Promise.resolve(this.#maps.policy.get(keyOf(0)) ?? Buffer.alloc(0));
  }

  setPolicy(policy: Buffer): Promise<void> {
    if (policy.length) setPatiently(this.#maps.policy, keyOf(0), policy);
    else this.#maps.policy.delete(keyOf(0));
    copyPolicyHead(this.#maps);
    this.#rates.follow();
    return Promise.resolve();
  }

  readAddresses(): Promise<AddressEntry[]> {
    return Promise.resolve(readAddresses(this.#maps.addresses));
  }

  setAddresses(entries: AddressEntry[]): Promise<void> {
    return Promise.resolve()
      .then(() => setAddresses(this.#maps.addresses, entries))
      .finally(() => forgetKnownMacs(this.#maps));
  }

  watchBusy(onBusy: () => void): void {
    this.#busy?.close();
    this.#busy = new (bpfAddon().Ring)(present(this.loaded.maps.qs_busy), onBusy);
  }

  readActivity(): Promise<Activity> {
    return Promise.resolve(readActivity(this.#maps));
  }

  setRateMap(map: Buffer | undefined): Promise<void> {
    return Promise.resolve().then(() => this.#rates.setMap(map));
  }

  readRateCounters(): Promise<RateCounters> {
    return Promise.resolve(this.#rates.counters());
  }

  hearFeedback(datagram: Buffer): void {
    this.#rates.hear(datagram);
  }

  owns({ kind, handle, parent }: Qdisc): boolean {
    if (parent === ROOT_PARENT) return kind === 'htb' && handle === QDISC_HANDLE;
    return parent >>> 16 === QDISC_HANDLE >>> 16 || isInsideSplitter(parent);
  }

  async startQueueing(link: number): Promise<void> {
    await this.#uplinks.start(link, this.#classes());
    await hookHtb(link, this.loaded);
  }

  async stopQueueing(link: number): Promise<void> {
    await deleteQdisc(link, 'htb');
    await this.#uplinks.read();
  }

  async clear(): Promise<void> {
    const { tenants, slots, policy, addresses } = this.#maps;
    this.#rates.setMap(undefined);
    await this.#uplinks.read();
    for (const link of this.#uplinks.begun) await this.stopQueueing(link); // half of a tree, which `read` does not count
    for (const ifindex of new Set((await findHooks()).map((filter) => filter.ifindex))) await unhook(ifindex);
    for (const ifindex of [...slots.entries.keys()]) this.#forgetVm(ifindex);
    for (const slot of [...tenants.entries.keys()]) tenants.delete(slot);
    for (const key of addresses.keys()) addresses.delete(key);
    policy.delete(keyOf(0));
    copyPolicyHead(this.#maps);
    this.#relays.clear();
    this.#keepHost(undefined);
  }

  close(): void {
    this.#watch.close();
    this.#busy?.close();
    this.#rates.close();
    unload(this.loaded);
  }

  get #host(): HostSettings | undefined {
    const host = this.#maps.host.entries.get(0);
    const links = [...this.#maps.links.entries].map(([ifindex, link]) => ({ ifindex, ...link }));
    return host && links.length
      ? withLinks(
          host,
          links.filter(({ ifindex }) => ifindex !== NO_LINK),
        )
      : host;
  }

  get #links(): number[] {
    return this.#host ? ifindexesOf(linksOf(this.#host)) : [];
  }

  #keepHost(settings: HostSettings | undefined): void {
    const { host, links } = this.#maps;
    const { links: wanted, ...plain } = settings ?? {};
    const kept = wanted?.length === 0 ? [{ ifindex: NO_LINK, speedBps: 0, framingBytes: 0 }] : (wanted ?? []);
    for (const ifindex of links.entries.keys())
      if (!kept.some((link) => link.ifindex === ifindex)) links.delete(ifindex);
    for (const { ifindex, ...link } of kept) links.set(ifindex, link);
    if ('uplink' in plain) host.set(0, plain);
    else host.delete(0);
    setObserving(this.#maps, settings);
    this.#followHost();
  }

  #followHost(): void {
    const host = this.#host;
    setWord(this.#maps.totalSpeed, 0, host ? totalSpeedOf(host) : 0);
    this.#uplinks.follow(host);
    this.#rates.follow();
  }

  #classes({ tenants = this.#maps.tenants.entries, vms = this.#maps.vms.entries } = {}): ClassesOf {
    return (link) => classesOf(present(this.#host), link, tenants, vms);
  }

  async #hookHtbs(): Promise<void> {
    await this.#uplinks.read();
    for (const link of this.#uplinks.begun) await hookHtb(link, this.loaded);
  }

  async #settleClasses(): Promise<void> {
    await this.#uplinks.read(); // lanes' classes come without the agent
    await this.#uplinks.prune(this.#classes());
    await this.#uplinks.write(this.#classes());
  }

  #tenantSlot(name: string): number | undefined {
    return this.#maps.tenants.find((tenant) => tenant.name === name);
  }

  #freeSlot<T>(table: Table<T>, operation: string, things: keyof typeof SLOTS): number {
    if (table.entries.size >= SLOTS[things])
      throw new Error(`cannot ${operation}: the host has its limit of ${SLOTS[things]} ${things}`);
    let slot = this.#lastSlots.get(table) ?? -1;
    do slot = (slot + 1) % SLOTS[things];
    while (table.entries.has(slot));
    this.#lastSlots.set(table, slot);
    return slot;
  }

  #forgetVm(ifindex: number): void {
    const { vms, slots, meters } = this.#maps;
    const slot = vms.find((vm) => vm.ifindex === ifindex);
    this.#maps.taps.delete(keyOf(ifindex));
    slots.delete(ifindex);
    if (slot === undefined) return;
    vms.delete(slot);
    this.#rates.follow();
    meters.delete(keyOf(slot));
  }

  /** The module hears of a deleted interface from the kernel. Here it has to be looked for. */
  async #survey(): Promise<Set<number>> {
    const unhooked = new Set<number>();
    this.#unhooked = unhooked;
    try {
      const hooks = await findHooks();
      const kinds = new Map((await listInterfaces()).map(({ ifindex, kind }) => [ifindex, kind]));
      const { slots, vms } = this.#maps;
      const before = vms.entries.size;
      for (const { ifindex } of [...vms.entries.values()]) {
        // A VM with no slot was half attached when an agent died.
        if (!(kinds.has(ifindex) || isVirtual(ifindex)) || !slots.entries.has(ifindex)) this.#forgetVm(ifindex);
        else if (!isVirtual(ifindex) && !isHooked(hooks, ifindex, useOfVm(kinds.get(ifindex)))) unhooked.add(ifindex);
      }
      const host = this.#host;
      const links = host ? linksOf(host).filter(({ ifindex }) => kinds.has(ifindex)) : [];
      if (host) this.#keepHost(withLinks({ ...host, uplink: kinds.has(host.uplink) ? host.uplink : 0 }, links));
      for (const { ifindex } of links) if (!isHooked(hooks, ifindex, 'uplink')) unhooked.add(ifindex);
      await this.#hookHtbs();
      if (vms.entries.size < before && this.#uplinks.exist) await this.#settleClasses();
      return unhooked;
    } catch (error) {
      this.#unhooked = undefined;
      throw error;
    }
  }

  #vms(classes?: ReadonlyMap<number, FoundClass>): InstalledVm[] {
    const { vms, tenants } = this.#maps;
    const slots = [...vms.entries.keys()];
    const counters = readCounters(this.#maps, slots, (slot) => classes?.get(vmClass(slot)));
    const details = readDetails(this.#maps, slots);
    return [...vms.entries.values()].map(({ tenantSlot, ...vm }, i) => ({
      ...vm,
      ...details[i],
      tenant: present(tenants.entries.get(tenantSlot)).name,
      counters: present(counters[i]),
    }));
  }
}
