/** Reads the kernel, compares it with what it should have, and changes only what differs. */
import { isDeepStrictEqual } from 'node:util';
import type { Datapath, Installed, VmSettings } from '../datapath/datapath.js';
import { codeOf, messageOf } from '../model/errors.js';
import type { NetworkInterface } from '../netlink/route.js';
import { INGRESS_PARENT, listQdiscs } from '../netlink/tc.js';
import type { HostState } from '../protocol/messages.js';
import { desiredTenants, desiredVms } from './desired.js';
import { ownGuaranteeOf } from './named.js';
import { inspectUplink } from './uplink.js';

export interface Goal {
  state: HostState;
  attachments: ReadonlyMap<string, string>;
  vmNames: ReadonlyMap<string, string>;
  replaceQdisc: boolean;
}

export interface Reconciled {
  /** The tenants' tags and limits are in force on the uplink. */
  enforced: boolean;
  changes: string[];
  /** Something other than a tenant's terms was changed. */
  layoutChanged: boolean;
  problems: string[];
}

class Pass implements Reconciled {
  enforced = true;
  layoutChanged = false;
  readonly changes: string[] = [];
  readonly problems: string[] = [];

  constructor(
    private readonly datapath: Datapath,
    private readonly installed: Installed,
    private readonly interfaces: NetworkInterface[],
    private readonly goal: Goal,
  ) {}

  async run(): Promise<this> {
    const { state, attachments, vmNames } = this.goal;
    const uplink = await this.#host();
    const vms = desiredVms(attachments, this.interfaces, this.installed.vms).map((vm) => ({
      ...vm,
      guaranteeBps: ownGuaranteeOf(state, vmNames, vm)?.guaranteeBps,
    }));
    const tenants = desiredTenants(state, vms);

    const present = new Map(this.installed.tenants.map((tenant) => [tenant.name, tenant]));
    for (const tenant of tenants) {
      if (!isDeepStrictEqual(present.get(tenant.name), tenant)) {
        const what = `set tenant ${tenant.name} to DSCP ${tenant.dscp}, ${tenant.limited ? 'limited' : 'unlimited'}`;
        if (!(await this.#change(what, this.datapath.setTenant(tenant), false))) this.enforced = false;
      }
      present.delete(tenant.name);
    }
    await this.#vms(vms);
    for (const name of present.keys()) {
      if (!(await this.#change(`removed tenant ${name}`, this.datapath.deleteTenant(name)))) this.enforced = false;
    }
    if (!uplink || !(await this.#queueing(uplink))) this.enforced = false;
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

  async #host(): Promise<NetworkInterface | undefined> {
    const { uplink: wanted, dscpPool } = this.goal.state;
    const { interfaces } = this;
    const { host } = this.installed;
    const uplink =
      interfaces.find(({ name }) => name === wanted.name) ??
      interfaces.find(({ ifindex }) => ifindex === host?.settings.uplink); // renamed
    const { speedBps, problems } = uplink
      ? await inspectUplink(uplink, interfaces, wanted)
      : { speedBps: wanted.speedBps, problems: [`the uplink ${wanted.name} does not exist`] };
    this.problems.push(...problems);

    const settings = {
      uplink: uplink?.ifindex ?? 0,
      speedBps,
      systemBps: Math.min(speedBps, wanted.systemBps),
      dscpPool,
    };
    if (host?.queueing && host.settings.uplink !== settings.uplink) {
      await this.datapath.stopQueueing(host.settings.uplink);
    }
    if (!isDeepStrictEqual(host?.settings, settings)) {
      await this.datapath.setHost(settings);
      this.changes.push(`set the uplink to ${uplink?.name ?? 'none'}`);
      this.layoutChanged = true;
    }
    return uplink;
  }

  async #vms(vms: VmSettings[]): Promise<void> {
    const present = new Map(this.installed.vms.map((vm) => [vm.ifindex, vm]));
    for (const vm of vms) {
      const found = present.get(vm.ifindex);
      if (found?.tenant !== vm.tenant || found.label !== vm.label || found.guaranteeBps !== vm.guaranteeBps) {
        await this.#change(`attached ${vm.label} to ${vm.tenant}`, this.datapath.setVm(vm));
      }
      present.delete(vm.ifindex);
    }
    for (const { ifindex, label } of present.values()) {
      await this.#change(`detached ${label}`, this.datapath.deleteVm(ifindex));
    }
  }

  async #queueing({ ifindex, name }: NetworkInterface): Promise<boolean> {
    const { host } = this.installed;
    const unchanged = host?.settings.uplink === ifindex;
    if (unchanged && host.queueing) return true;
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
