/** Attaches and detaches interfaces, for an operator and for libvirt's hook. */
import { InputError, NotFound, Refusal } from '../model/errors.js';
import { messagesOf } from '../protocol/problems/problem.js';
import { poll } from '../system/time.js';
import type { Context } from './context.js';
import { listInterfaces } from './datapath/netlink/route.js';
import type { Enforcer } from './enforcer.js';
import { properNameOf, type Attachment } from './memory.js';
import type { Reporter } from './reports/reporter.js';
import type { Domain } from './sources/domain.js';
import { withDomain, withoutDomains } from './sources/domains.js';
import { obstacleOf, problemOfNic } from './sources/unenforceable.js';
import { uplinkNamesOf } from './uplink.js';
import { withAttachment } from './vm-guarantees.js';

/** `vm attach` may come straight after `tenant add`, ahead of the allocator's message. */
const TENANT_WAIT_MS = 3000;

export class Attacher {
  constructor(
    private readonly context: Context,
    private readonly enforcer: Enforcer,
    private readonly reporter: Reporter,
    private readonly pass: () => Promise<void>,
  ) {}

  async attach(name: string, attachment: Attachment): Promise<void> {
    const { options, keeper, network, jobs } = this.context;
    const { tenant } = attachment;
    const proper = await this.#awaitTenant(tenant);
    await jobs.run(async () => {
      network.forgetInterfaces();
      const device = (await listInterfaces()).find((candidate) => candidate.name === name);
      const { state, attachments } = keeper.memory;
      if (!device) throw new InputError(`${options.host} has no interface called ${name}`);
      if (state && uplinkNamesOf(state).includes(name)) throw new InputError(`${name} is the uplink`);
      const reason = obstacleOf(name);
      if (reason) throw new Refusal(problemOfNic({ interface: name, tenant, reason, code: 'bypassing-nic' }).message);

      keeper.change({ attachments: withAttachment(keeper.memory, name, { ...attachment, tenant: proper }) });
      await this.pass();
      if (this.enforcer.shown.vms.some((vm) => vm.ifindex === device.ifindex && vm.tenant === proper)) return;
      const cause = messagesOf(this.enforcer.findings.problems).join('; ') || `${name} has gone`;
      keeper.change({ attachments });
      await this.pass();
      throw new Refusal(cause);
    });
  }

  /** `name` is the name that the interface was attached by, or the name that it has now. */
  detach(name: string): Promise<void> {
    const { keeper, network, domains, jobs } = this.context;
    return jobs.run(() => {
      const attachments = new Map(keeper.memory.attachments);
      const device = network.interfaces.find((candidate) => candidate.name === name);
      const renamed = this.enforcer.shown.vms.find(({ ifindex }) => ifindex === device?.ifindex);
      if (!attachments.delete(name) && !attachments.delete(renamed?.label ?? ''))
        throw new NotFound(`${name} is not attached`);
      keeper.change({ attachments: domains.reviewImplied(attachments) });
      return this.pass();
    });
  }

  /** A starting guest must not wait or fail for QShare, so nothing is refused. With no place here, it has best effort. */
  setDomain(id: string, domain: Domain | undefined): Promise<void> {
    const { keeper, network, domains, jobs } = this.context;
    return jobs.run(() => {
      const before = keeper.memory.attachments;
      const after = domain ? withDomain(before, domain, Date.now()) : withoutDomains(before, (each) => each.id === id);
      network.forgetInterfaces();
      domains.hear(id, domain);
      keeper.change({ attachments: after });
      return this.pass();
    });
  }

  /** Gives the tenant's proper name. A host is told of a tenant with `vms: auto`, or of an alias, only if it asks. */
  async #awaitTenant(tenant: string): Promise<string> {
    const { options, keeper } = this.context;
    const { asking } = this.reporter;
    const find = () => {
      const { state } = keeper.memory;
      const name = properNameOf(state, tenant);
      const isPlaced = state?.tenants.some((placed) => placed.name === name && placed.vms && !placed.service);
      return isPlaced || state?.following?.includes(name) ? name : undefined;
    };
    asking.push(tenant);
    if (!find()) this.reporter.report();
    const found = await poll(TENANT_WAIT_MS, find);
    asking.splice(asking.indexOf(tenant), 1);
    if (found) return found;
    if (!keeper.memory.state) throw new Refusal(`${options.host} has not heard from the allocator yet`);
    throw new Refusal(`tenant "${tenant}" has no VMs placed on ${options.host}`);
  }
}
