/** Reads the kernel, compares it with what it should have, and changes only what differs. */
import { isDeepStrictEqual } from 'node:util';
import { codeOf, messageOf } from '../model/errors.js';
import type { HostState } from '../protocol/messages.js';
import { linksOf, withLinks, type Datapath, type Installed, type VmSettings } from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import { INGRESS_PARENT, listQdiscs } from './datapath/netlink/tc.js';
import { encodePolicy, isVirtual } from './datapath/steering.js';
import { desiredTenants, desiredVms } from './desired.js';
import { isUncovered, type Attachments } from './memory.js';
import { isFirewallLink } from './sources/proxmox-files.js';
import type { Unenforceable } from './sources/unenforceable.js';
import { learnsIps } from './steering/locator.js';
import { NO_STEERING, planSteering, type SteeringPlan } from './steering/plan.js';
import { TUNNEL_KINDS, type Surroundings } from './steering/surroundings.js';
import type { AddressTable } from './steering/table.js';
import { findUplinks, type Uplinks } from './uplink.js';
import { ownGuaranteeOf, vmNamesOf } from './vm-guarantees.js';

export interface Goal extends Attachments {
  state: HostState;
  replaceQdisc: boolean;
  table: AddressTable;
  surroundingsOf: (uplinks: number[]) => Promise<Surroundings>;
}

export interface Reconciled {
  /** The tenants' tags and limits are in force on the uplink. */
  enforced: boolean;
  /** Present if the kernel tells the kinds of traffic apart. */
  surroundings: Surroundings | undefined;
  /** Interfaces that the datapath refused. */
  unattached: Unenforceable[];
  /** No link of the uplink has a carrier. */
  isUnplugged: boolean;
  changes: string[];
  /** Something other than a tenant's terms was changed. */
  layoutChanged: boolean;
  problems: string[];
}

class Pass implements Reconciled {
  enforced = true;
  surroundings: Surroundings | undefined;
  layoutChanged = false;
  isUnplugged = false;
  readonly unattached: Unenforceable[] = [];
  readonly changes: string[] = [];
  readonly problems: string[] = [];

  constructor(
    private readonly datapath: Datapath,
    private readonly installed: Installed,
    private readonly interfaces: NetworkInterface[],
    private readonly goal: Goal,
  ) {}

  async run(): Promise<this> {
    const { state, attachments, details, table } = this.goal;
    if (!this.installed.host) table.forget();
    const { links, speedBps } = await this.#host();
    const vmNames = vmNamesOf(this.goal);
    const limits = new Map(Object.entries(state.limits ?? {}));
    const vms = desiredVms(attachments, this.interfaces, this.installed.vms).map((vm) => ({
      ...vm,
      guaranteeBps: ownGuaranteeOf(state, vmNames, vm)?.guaranteeBps,
      outsideBps: ownGuaranteeOf(state, vmNames, vm)?.outsideBps,
      limitBps: limits.get(vm.tenant),
      learnsIps: learnsIps(details?.get(vm.label)),
      isUncovered: isUncovered(this.goal, vm.tenant, vm.label),
    }));
    const tenants = desiredTenants(state, vms);
    const policy = await this.datapath.readPolicy();
    const surroundings = state.steering && (await this.goal.surroundingsOf(links.map(({ ifindex }) => ifindex)));
    const plan = surroundings
      ? planSteering({ state, speedBps, vms, tenants, installed: this.installed.vms, surroundings })
      : NO_STEERING;
    this.surroundings = surroundings;

    const present = new Map(this.installed.tenants.map((tenant) => [tenant.name, tenant]));
    for (const tenant of [...tenants, ...plan.tenants]) {
      if (!isDeepStrictEqual(present.get(tenant.name), tenant)) {
        const what = `set tenant ${tenant.name} to DSCP ${tenant.dscp}, ${tenant.limited ? 'limited' : 'unlimited'}`;
        if (!(await this.#change(what, this.datapath.setTenant(tenant), false))) this.enforced = false;
      }
      present.delete(tenant.name);
    }
    // What a packet is steered to is there before it, and goes after.
    await this.#setVms(plan.virtuals);
    await this.#steering(plan, policy);
    await this.#setVms(vms.map((vm) => ({ ...vm, steering: plan.steerings.get(vm.ifindex) })));
    this.#relays();
    await this.#removeVmsBut([...plan.virtuals, ...vms]);
    for (const name of present.keys()) {
      if (!(await this.#change(`removed tenant ${name}`, this.datapath.deleteTenant(name)))) this.enforced = false;
    }
    if (!links.length) this.enforced = false;
    this.isUnplugged = !this.interfaces.some(
      ({ ifindex, running }) => running && links.some((link) => link.ifindex === ifindex),
    );
    for (const { ifindex } of links) if (!(await this.#queueing(ifindex))) this.enforced = false;
    return this;
  }

  /** One failure must not hold up the other tenants. An interface that vanishes meanwhile is no failure. */
  async #change(what: string, change: Promise<void>, ofLayout = true): Promise<boolean> {
    try {
      await change;
      this.changes.push(what);
      this.layoutChanged ||= ofLayout;
      return true;
    } catch (error) {
      if (codeOf(error) !== 'ENODEV') this.problems.push(messageOf(error));
      return false;
    }
  }

  async #host(): Promise<Uplinks> {
    const { state } = this.goal;
    const { interfaces } = this;
    const { host } = this.installed;
    const named =
      interfaces.find(({ name }) => name === state.uplink.name) ??
      interfaces.find(({ ifindex }) => ifindex === host?.settings.uplink); // renamed
    const uplinks = await findUplinks(state, named, interfaces);
    const { links, speedBps } = uplinks;
    this.problems.push(...uplinks.problems);

    const systemBps = Math.min(speedBps, state.uplink.systemBps);
    const plain = { uplink: named?.ifindex ?? 0, speedBps, systemBps, dscpPool: state.dscpPool };
    const settings = withLinks(plain, links);
    for (const ifindex of host?.queued ?? []) {
      if (!links.some((link) => link.ifindex === ifindex)) await this.datapath.stopQueueing(ifindex);
    }
    if (!isDeepStrictEqual(host?.settings, settings)) {
      await this.datapath.setHost(settings);
      this.changes.push(
        `set the uplink to ${links.map(({ ifindex }) => this.#nameOf(ifindex)).join(' and ') || 'none'}`,
      );
      this.layoutChanged = true;
    }
    return uplinks;
  }

  #nameOf(link: number): string {
    return this.interfaces.find(({ ifindex }) => ifindex === link)?.name ?? String(link);
  }

  async #steering({ addresses, policy }: SteeringPlan, installed: Buffer): Promise<void> {
    try {
      await this.goal.table.write(addresses);
      const wanted = encodePolicy(policy);
      if (wanted.equals(installed)) return;
      await this.datapath.setPolicy(wanted);
      this.changes.push('set the policy for traffic of no VM');
    } catch (error) {
      this.problems.push(messageOf(error));
      this.enforced = false;
    }
  }

  async #setVms(vms: VmSettings[]): Promise<void> {
    const present = new Map(this.installed.vms.map((vm) => [vm.ifindex, vm]));
    const termsOf = (vm: VmSettings) => [vm.tenant, vm.label, vm.guaranteeBps, vm.limitBps, vm.steering];
    for (const vm of vms) {
      const found = present.get(vm.ifindex);
      if (found && isDeepStrictEqual(termsOf(found), termsOf(vm))) continue;
      const problemsBefore = this.problems.length;
      await this.#change(`attached ${vm.label} to ${vm.tenant}`, this.datapath.setVm(vm));
      if (this.problems.length > problemsBefore && !isVirtual(vm.ifindex))
        this.unattached.push({ interface: vm.label, tenant: vm.tenant, reason: this.problems.at(-1) ?? '' });
    }
  }

  #relays(): void {
    const relays = this.interfaces.filter(({ kind, name }) => TUNNEL_KINDS.includes(kind) || isFirewallLink(name));
    try {
      this.datapath.setRelays?.(relays.map(({ ifindex }) => ifindex));
    } catch (error) {
      if (codeOf(error) !== 'ENODEV') this.problems.push(messageOf(error));
    }
  }

  async #removeVmsBut(kept: VmSettings[]): Promise<void> {
    const wanted = new Set(kept.map(({ ifindex }) => ifindex));
    for (const { ifindex, label } of this.installed.vms) {
      if (!wanted.has(ifindex)) await this.#change(`detached ${label}`, this.datapath.deleteVm(ifindex));
    }
  }

  async #queueing(ifindex: number): Promise<boolean> {
    const { host } = this.installed;
    if (host?.queued.includes(ifindex)) return true;
    const name = this.#nameOf(ifindex);
    const unchanged = host && linksOf(host.settings).some((link) => link.ifindex === ifindex);
    const foreign = (await listQdiscs()).find(
      (qdisc) =>
        qdisc.ifindex === ifindex && qdisc.handle && qdisc.parent !== INGRESS_PARENT && !this.datapath.owns(qdisc),
    );
    if (foreign && !this.goal.replaceQdisc) {
      const fix = 'remove it, or start the agent with --replace-qdisc';
      this.problems.push(`the uplink ${name} has a ${foreign.kind} qdisc that QShare did not make; ${fix}`);
      return false;
    }
    const what = unchanged ? `repaired the missing qdisc on ${name}` : `added the qdisc to ${name}`;
    return this.#change(what, this.datapath.startQueueing(ifindex));
  }
}

export function reconcile(
  datapath: Datapath,
  installed: Installed,
  interfaces: NetworkInterface[],
  goal: Goal,
): Promise<Reconciled> {
  return new Pass(datapath, installed, interfaces, goal).run();
}
