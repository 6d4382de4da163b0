/** The agent's loop. A new state, an attachment, a change in the network and the interval all lead to one reconcile. */
import type { Counters, Datapath, Installed } from '../datapath/datapath.js';
import { InputError, messageOf, NotFound, Refusal } from '../model/errors.js';
import type { Subscription } from '../netlink/addon.js';
import { listInterfaces, watchNetwork, type NetworkInterface } from '../netlink/route.js';
import { FeedbackChannel } from '../protocol/feedback.js';
import { compareGenerations, type Address, type HostState, type Report, type ToAgent } from '../protocol/messages.js';
import type { AgentChannel } from '../protocol/transport.js';
import { logNewProblems, type Logger } from '../system/log.js';
import { Serial } from '../system/serial.js';
import { onEachInterval, poll } from '../system/time.js';
import { addressOf } from './address.js';
import { DemandWatch } from './demand.js';
import { HoseKeeper } from './hose/keeper.js';
import { recall, remember, type Memory } from './memory.js';
import { withAttachment } from './named.js';
import { reconcile } from './reconcile.js';
import { UsageMeter } from './usage.js';

/** `vm attach` may come straight after `tenant add`, ahead of the allocator's message. */
const TENANT_WAIT_MS = 3000;
/** Until the allocator has named an interval. */
const FIRST_INTERVAL_MS = 4000;
const MOST_LISTED = 100;

export interface AgentOptions {
  host: string;
  stateDir: string;
  replaceQdisc: boolean;
  /** Where other agents reach this one, if not at the uplink's address. */
  feedback?: Address | undefined;
}

export interface VmList {
  vms: { interface: string; tenant: string; present: boolean; counters?: Counters }[];
  /** Taps and veths that belong to no tenant. Their traffic counts as the host's. */
  unmanaged: string[];
  system?: Counters | undefined;
  /** Datagrams that claimed to be another agent's feedback, and were not. */
  refusedFeedback: number;
  problems: string[];
}

export class Agent {
  readonly #jobs = new Serial();
  readonly #meter = new UsageMeter();
  readonly #feedback: FeedbackChannel;
  readonly #demand: DemandWatch;
  readonly #keeper: HoseKeeper;
  /** Undefined from the moment that the kernel announces a change. */
  #freshInterfaces: Promise<NetworkInterface[]> | undefined;
  #interfaces: NetworkInterface[] = [];
  /** The state of the last whole pass. A report in the middle of the next must not confirm that one's. */
  #applied: Pick<Report, 'generation' | 'enforced'> = { enforced: false };
  #problems: string[] = [];
  #passQueued = false;
  #watch: Subscription | undefined;
  #stopTicking: (() => void) | undefined;

  private constructor(
    private readonly options: AgentOptions,
    private readonly datapath: Datapath,
    private readonly channel: AgentChannel,
    private readonly log: Logger,
    private memory: Memory,
    private installed: Installed,
  ) {
    this.#feedback = new FeedbackChannel(options.host);
    this.#demand = new DemandWatch(
      datapath,
      this.#jobs,
      () => this.memory.state,
      () => channel.send(this.#report()),
    );
    this.#keeper = new HoseKeeper(datapath, this.#feedback, this.#jobs, (tenants) => this.#demand.note(tenants));
  }

  /** Takes over whatever the kernel already enforces, and disturbs none of it. */
  static async start(options: AgentOptions, datapath: Datapath, channel: AgentChannel, log: Logger): Promise<Agent> {
    const installed = await datapath.read();
    const adopted = new Map(installed.vms.map(({ label, tenant }) => [label, tenant]));
    const memory = (await recall(options.stateDir)) ?? { attachments: adopted, vmNames: new Map(), state: undefined };
    remember(options.stateDir, memory);

    const agent = new Agent(options, datapath, channel, log, memory, installed);
    agent.#watch = watchNetwork(() => agent.#onNetworkChange());
    await agent.#jobs.run(() => agent.#pass({ sample: true }));
    agent.#tick();
    channel.listen((message) => agent.#onMessage(message));
    return agent;
  }

  /** Leaves the kernel as it is. */
  async stop(): Promise<void> {
    this.#watch?.close();
    await this.#jobs.run(() => Promise.resolve(this.#stopTicking?.()));
    this.#keeper.stop();
    this.#feedback.close();
  }

  async attach(name: string, tenant: string, vm?: string): Promise<void> {
    if (!(await poll(TENANT_WAIT_MS, () => this.memory.state?.tenants.some((placed) => placed.name === tenant)))) {
      const { host } = this.options;
      throw new Refusal(
        this.memory.state
          ? `tenant "${tenant}" has no VMs placed on ${host}`
          : `${host} has not heard from the allocator yet`,
      );
    }
    await this.#jobs.run(async () => {
      this.#freshInterfaces = undefined;
      const device = (await listInterfaces()).find((candidate) => candidate.name === name);
      if (!device) throw new InputError(`${this.options.host} has no interface called ${name}`);
      if (name === this.memory.state?.uplink.name) throw new InputError(`${name} is the uplink`);

      const { attachments, vmNames } = this.memory;
      this.#remember(withAttachment(this.memory, name, tenant, vm));
      await this.#pass();
      if (this.installed.vms.some((vm) => vm.ifindex === device.ifindex && vm.tenant === tenant)) return;
      const cause = this.#problems.join('; ') || `${name} has gone`;
      this.#remember({ attachments, vmNames });
      await this.#pass();
      throw new Refusal(cause);
    });
  }

  /** By the name that it was attached by, or the one that it has now. */
  detach(name: string): Promise<void> {
    return this.#jobs.run(async () => {
      const attachments = new Map(this.memory.attachments);
      const renamed = this.installed.vms.find(({ ifindex }) => this.#nameOf(ifindex) === name);
      if (!attachments.delete(name) && !attachments.delete(renamed?.label ?? '')) {
        throw new NotFound(`${name} is not attached`);
      }
      this.#remember({ attachments });
      await this.#pass();
    });
  }

  list(): Promise<VmList> {
    return this.#jobs.run(async () => {
      await this.#pass();
      const labels = new Set(this.installed.vms.map(({ label }) => label));
      const absent = [...this.memory.attachments].filter(([name]) => !labels.has(name));
      return {
        vms: [
          ...this.installed.vms.map(({ ifindex, label, tenant, counters }) => ({
            interface: this.#nameOf(ifindex) ?? label,
            tenant,
            present: true,
            counters,
          })),
          ...absent.map(([name, tenant]) => ({ interface: name, tenant, present: false })),
        ],
        unmanaged: this.#unmanaged(),
        system: this.installed.host?.counters,
        refusedFeedback: this.#feedback.refused,
        problems: this.#problems,
      };
    });
  }

  #tick(): void {
    this.#stopTicking?.();
    this.#stopTicking = onEachInterval(this.memory.state?.intervalMs ?? FIRST_INTERVAL_MS, 0, () => {
      void this.#jobs.run(() => this.#pass({ sample: true }));
    });
  }

  #onNetworkChange(): void {
    this.#freshInterfaces = undefined;
    if (this.#passQueued) return;
    this.#passQueued = true;
    void this.#jobs.run(() => {
      this.#passQueued = false;
      return this.#pass();
    });
  }

  #onMessage(message: ToAgent): void {
    if (message.type === 'refusal') return this.log.error(`the allocator says: ${message.reason}`);
    if (message.type === 'watch') return this.#demand.watch();
    this.#jobs.run(() => this.#adopt(message.state)).catch((error: unknown) => this.log.error(messageOf(error)));
  }

  /** Stored first: after a restart, an older state would bring back a DSCP that may be someone else's. */
  async #adopt(state: HostState): Promise<void> {
    const old = this.memory.state;
    if (!old || compareGenerations(state.generation, old.generation) > 0) this.#remember({ state });
    if (this.memory.state?.intervalMs !== old?.intervalMs) this.#tick();
    await this.#pass();
  }

  #remember(change: Partial<Memory>): void {
    const memory = { ...this.memory, ...change };
    remember(this.options.stateDir, memory);
    this.memory = memory;
  }

  /** Never fails. What goes wrong is reported, and tried again at the next interval. */
  async #pass({ sample = false } = {}): Promise<void> {
    const { state, attachments, vmNames } = this.memory;
    let problems: string[] = [];
    let enforced = false;
    try {
      this.#interfaces = await (this.#freshInterfaces ??= listInterfaces());
      this.installed = await this.datapath.read();
      if (sample) this.#meter.sample(this.installed.vms, performance.now());
      if (state) {
        const goal = { state, attachments, vmNames, replaceQdisc: this.options.replaceQdisc };
        const result = await reconcile(this.datapath, this.installed, this.#interfaces, goal);
        for (const change of result.changes) this.log.info(change);
        if (result.layoutChanged) this.installed = await this.datapath.read();
        ({ enforced, problems } = result);
        problems.push(...(await this.#partition(state)));
      }
    } catch (error) {
      this.#freshInterfaces = undefined;
      problems = [messageOf(error)];
    }
    this.#applied = { generation: state?.generation, enforced };
    this.#problems = logNewProblems(this.log, this.#problems, problems);
    this.channel.send(this.#report());
  }

  /** Sets up guarantee partitioning, and returns its problems. */
  async #partition(state: HostState): Promise<string[]> {
    this.#keeper.configure(state, this.installed.vms, this.memory.vmNames);
    if (!state.feedback) return [];
    this.#feedback.configure(state.feedback.key, state.feedback.addresses);
    const address = this.options.feedback ?? addressOf(this.installed.host?.settings.uplink, this.#interfaces);
    const unbound = await this.#feedback.bind(address).then(() => undefined, messageOf);
    const stranded = !address && state.tenants.some(({ limited }) => limited);
    return [
      unbound,
      stranded ? 'the uplink has no address for other agents to reach; give one with --feedback' : undefined,
      this.#keeper.problem,
    ].filter((problem) => problem !== undefined);
  }

  #report(): Report {
    const attached = new Map<string, number>();
    for (const { tenant } of this.installed.vms) attached.set(tenant, (attached.get(tenant) ?? 0) + 1);
    return {
      ...this.#applied,
      datapath: this.datapath.name,
      tenants: [...attached].map(([name, count]) => ({
        name,
        attached: count,
        txBps: 0,
        rxBps: 0,
        ...this.#meter.rates.get(name),
      })),
      heldBack: [...attached.keys()].filter((name) => this.#demand.isHeldBack(name)),
      idle: [...this.#demand.idle],
      busy: [...this.#demand.busy],
      address: this.#feedback.address,
      unmanaged: this.#unmanaged().slice(0, MOST_LISTED),
      problems: this.#problems.slice(0, MOST_LISTED).map((problem) => problem.slice(0, 1000)),
    };
  }

  #nameOf(ifindex: number): string | undefined {
    return this.#interfaces.find((device) => device.ifindex === ifindex)?.name;
  }

  #unmanaged(): string[] {
    const uplink = this.installed.host?.settings.uplink;
    const managed = new Set([uplink, ...this.installed.vms.map(({ ifindex }) => ifindex)]);
    return this.#interfaces
      .filter(
        ({ kind, ifindex, master }) =>
          ['tun', 'veth'].includes(kind) && !managed.has(ifindex) && (!master || master !== uplink),
      )
      .map(({ name }) => name);
  }
}
