/** Reads the kernel, compares it with what it should have, and changes only what differs. */
import { isDeepStrictEqual } from 'node:util';
import { codeOf, messageOf } from '../model/errors.js';
import type { HostState } from '../protocol/messages.js';
import type { Problem } from '../protocol/problems/problem.js';
import {
  ifindexesOf,
  linksOf,
  withLinks,
  type Datapath,
  type Installed,
  type VmSettings,
} from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import { encodePolicy, isVirtual } from './datapath/steering.js';
import { desiredTenants, desiredVms } from './desired.js';
import type { LinkQdiscs } from './links/qdiscs.js';
import { isUncovered, type Attachments } from './memory.js';
import { isFirewallLink } from './sources/proxmox-files.js';
import type { Unenforceable } from './sources/unenforceable.js';
import { learnsIps } from './steering/locator.js';
import { NO_STEERING, planSteering, type AddressGroup, type SteeringPlan } from './steering/plan.js';
import { TUNNEL_KINDS, type Surroundings } from './steering/surroundings.js';
import type { AddressTable } from './steering/table.js';
import { findUplinks, type Uplinks } from './uplink.js';
import { ownGuaranteeOf } from './vm-guarantees.js';

/** The host changes nothing in how packets go. */
export const isPassive = (state: HostState | undefined) => state?.mode === 'observe' || state?.mode === 'off';

export interface Goal {
  state: HostState;
  attachments: Attachments;
  /** As of the last pass. They tell of an interface that was renamed while the kernel had no VMs. */
  earlierVms?: VmSettings[] | undefined;
  qdiscs: LinkQdiscs;
  table: AddressTable;
  /** The addresses of the rate map's places. */
  places: AddressGroup[];
  surroundingsOf: (uplinks: number[]) => Promise<Surroundings>;
}

export interface Reconciled {
  /** The kernel follows the state, in its mode. In `enforce`, the tenants' tags and limits are in force on the uplink. */
  enforced: boolean;
  uplinks: Uplinks;
  /** The attached interfaces that the host has, whether or not the kernel is told of them. */
  vms: VmSettings[];
  /** Present if the kernel tells the kinds of traffic apart. */
  surroundings?: Surroundings | undefined;
  /** Interfaces that the datapath refused. */
  unattached: Unenforceable[];
  /** No link of the uplink has a carrier. */
  isUnplugged: boolean;
  changes: string[];
  /** Something other than a tenant's terms was changed. */
  layoutChanged: boolean;
  problems: Problem[];
}

class Reconciler {
  readonly #result: Reconciled;

  constructor(
    private readonly datapath: Datapath,
    private readonly installed: Installed,
    private readonly interfaces: NetworkInterface[],
    private readonly goal: Goal,
    uplinks: Uplinks,
  ) {
    const links = ifindexesOf(uplinks.links);
    this.#result = {
      enforced: true,
      uplinks,
      vms: desiredVms(goal.attachments, interfaces, [...(goal.earlierVms ?? []), ...installed.vms]),
      unattached: [],
      isUnplugged: !interfaces.some(({ ifindex, running }) => running && links.includes(ifindex)),
      changes: [],
      layoutChanged: false,
      problems: [...uplinks.problems],
    };
  }

  async run(): Promise<Reconciled> {
    const { state, table, qdiscs } = this.goal;
    const links = ifindexesOf(this.#result.uplinks.links);
    const queues = !isPassive(state);
    if (!this.installed.host) table.forget();

    // The datapath must not queue on a link that it is about to lose, or while it only counts.
    for (const ifindex of await qdiscs.release(queues ? links : []))
      this.#note(`removed the qdisc from ${this.#nameOf(ifindex)}`);
    await (state.mode === 'off' ? this.#clear() : this.#host());
    this.#result.surroundings = state.steering && (await this.goal.surroundingsOf(links));
    if (state.mode !== 'off') await this.#tenantsAndVms();

    for (const ifindex of links) {
      const isQueued = queues && this.installed.host?.queued.includes(ifindex);
      const obstacle = isQueued ? undefined : await qdiscs.obstacleOn(ifindex, this.#nameOf(ifindex));
      if (obstacle) this.#result.problems.push(obstacle);
      if (queues && !isQueued && (obstacle ?? !(await this.#startQueueing(ifindex)))) this.#result.enforced = false;
    }
    if (queues && !links.length) this.#result.enforced = false;
    this.#result.problems.push(...(await qdiscs.losses(this.interfaces)));
    return this.#result;
  }

  async #clear(): Promise<void> {
    if (!this.installed.host) return;
    await this.datapath.clear();
    this.#note('took QShare off every interface');
  }

  async #tenantsAndVms(): Promise<void> {
    const { state, attachments } = this.goal;
    const { surroundings, uplinks } = this.#result;
    const { speedBps } = uplinks;
    const limits = new Map(Object.entries(state.limits ?? {}));
    const vms = this.#result.vms.map((vm) => ({
      ...vm,
      guaranteeBps: ownGuaranteeOf(this.goal, vm)?.guaranteeBps,
      outsideBps: ownGuaranteeOf(this.goal, vm)?.outsideBps,
      limitBps: limits.get(vm.tenant),
      learnsIps: learnsIps(attachments.get(vm.label)),
      isUncovered: isUncovered(this.goal, vm.tenant, vm.label),
    }));
    const tenants = desiredTenants(state, vms);
    const policy = await this.datapath.readPolicy();
    const plan = surroundings
      ? planSteering({ state, speedBps, vms, tenants, installed: this.installed.vms, surroundings })
      : NO_STEERING;

    const present = new Map(this.installed.tenants.map((tenant) => [tenant.name, tenant]));
    for (const tenant of [...tenants, ...plan.tenants]) {
      if (!isDeepStrictEqual(present.get(tenant.name), tenant)) {
        const what = `set tenant ${tenant.name} to DSCP ${tenant.dscp}, ${tenant.limited ? 'limited' : 'unlimited'}`;
        if (!(await this.#change(what, this.datapath.setTenant(tenant), false))) this.#result.enforced = false;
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
      if (!(await this.#change(`removed tenant ${name}`, this.datapath.deleteTenant(name))))
        this.#result.enforced = false;
    }
  }

  #note(change: string, ofLayout = true): void {
    this.#result.changes.push(change);
    this.#result.layoutChanged ||= ofLayout;
  }

  /** An interface that vanishes meanwhile is no failure. */
  #fail(error: unknown): void {
    if (codeOf(error) !== 'ENODEV') this.#result.problems.push({ code: 'failing', message: messageOf(error) });
  }

  /** One failure must not hold up the other tenants. */
  async #change(what: string, change: Promise<void>, ofLayout = true): Promise<boolean> {
    try {
      await change;
      this.#note(what, ofLayout);
      return true;
    } catch (error) {
      this.#fail(error);
      return false;
    }
  }

  async #host(): Promise<void> {
    const { state } = this.goal;
    const { named, links, speedBps } = this.#result.uplinks;
    const systemBps = Math.min(speedBps, state.uplink.systemBps);
    const plain = { uplink: named?.ifindex ?? 0, speedBps, systemBps, dscpPool: state.dscpPool };
    const settings = { ...withLinks(plain, links), ...(state.mode === 'observe' && { observes: true as const }) };
    if (isDeepStrictEqual(this.installed.host?.settings, settings)) return;
    await this.datapath.setHost(settings);
    const names = links.map(({ ifindex }) => this.#nameOf(ifindex)).join(' and ') || 'none';
    this.#note(`set the uplink to ${names}${settings.observes ? ', only to count' : ''}`);
  }

  #nameOf(link: number): string {
    return this.interfaces.find(({ ifindex }) => ifindex === link)?.name ?? String(link);
  }

  async #steering({ addresses, policy }: SteeringPlan, installed: Buffer): Promise<void> {
    try {
      await this.goal.table.write(addresses, this.goal.places);
      const wanted = encodePolicy(policy);
      if (wanted.equals(installed)) return;
      await this.datapath.setPolicy(wanted);
      this.#result.changes.push('set the policy for traffic of no VM');
    } catch (error) {
      this.#fail(error);
      this.#result.enforced = false;
    }
  }

  async #setVms(vms: VmSettings[]): Promise<void> {
    const present = new Map(this.installed.vms.map((vm) => [vm.ifindex, vm]));
    const termsOf = (vm: VmSettings) => [vm.tenant, vm.label, vm.guaranteeBps, vm.limitBps, vm.steering];
    for (const vm of vms) {
      const found = present.get(vm.ifindex);
      if (found && isDeepStrictEqual(termsOf(found), termsOf(vm))) continue;
      try {
        await this.datapath.setVm(vm);
        this.#note(`attached ${vm.label} to ${vm.tenant}`);
      } catch (error) {
        if (isVirtual(vm.ifindex) || codeOf(error) === 'ENODEV') this.#fail(error);
        else
          this.#result.unattached.push({
            interface: vm.label,
            tenant: vm.tenant,
            reason: messageOf(error),
            code: 'attach-failed',
          });
      }
    }
  }

  #relays(): void {
    const relays = this.interfaces.filter(({ kind, name }) => TUNNEL_KINDS.includes(kind) || isFirewallLink(name));
    try {
      this.datapath.setRelays?.(ifindexesOf(relays));
    } catch (error) {
      this.#fail(error);
    }
  }

  async #removeVmsBut(kept: VmSettings[]): Promise<void> {
    const wanted = new Set(ifindexesOf(kept));
    for (const { ifindex, label } of this.installed.vms) {
      if (!wanted.has(ifindex)) await this.#change(`detached ${label}`, this.datapath.deleteVm(ifindex));
    }
  }

  #startQueueing(ifindex: number): Promise<boolean> {
    const { settings } = this.installed.host ?? {};
    const name = this.#nameOf(ifindex);
    const hadQdisc = settings && !settings.observes && linksOf(settings).some((link) => link.ifindex === ifindex);
    const what = hadQdisc ? `repaired the missing qdisc on ${name}` : `added the qdisc to ${name}`;
    return this.#change(what, this.goal.qdiscs.take(ifindex));
  }
}

export async function reconcile(
  datapath: Datapath,
  installed: Installed,
  interfaces: NetworkInterface[],
  goal: Goal,
): Promise<Reconciled> {
  const named =
    interfaces.find(({ name }) => name === goal.state.uplink.name) ??
    interfaces.find(({ ifindex }) => ifindex === installed.host?.settings.uplink); // renamed
  return new Reconciler(datapath, installed, interfaces, goal, await findUplinks(goal.state, named, interfaces)).run();
}
