/**
 * agent/ is the daemon on each host. It makes the kernel enforce what the allocator has decided.
 *
 * The agent's loop. A new state, an attachment, a change in the network and the interval all lead to one reconcile.
 */
import { isDeepStrictEqual } from 'node:util';
import { InputError, messageOf, NotFound, Refusal } from '../model/errors.js';
import { FeedbackChannel } from '../protocol/feedback.js';
import { DEPOSED, supersedes } from '../protocol/generation.js';
import { toAgentSchema, type Address, type HostState, type Report, type ToAgent } from '../protocol/messages.js';
import { PageShelf } from '../protocol/rosters.js';
import type { AgentChannel } from '../protocol/transport.js';
import { logNewProblems, type Logger } from '../system/log.js';
import { Serial } from '../system/serial.js';
import { onEachInterval, poll } from '../system/time.js';
import { ActivityWatch } from './activity.js';
import type { Datapath, Installed } from './datapath/datapath.js';
import type { Subscription } from './datapath/netlink/addon.js';
import { listInterfaces, watchNetwork, type NetworkInterface } from './datapath/netlink/route.js';
import { isVirtual } from './datapath/steering.js';
import { addressOf } from './feedback-address.js';
import { HoseController } from './hose/controller.js';
import { absentOf, listVms, unmanagedOf, type VmList } from './listing.js';
import { properNameOf, recall, remember, withProperNames, type Attachments, type Memory } from './memory.js';
import { OvsUplink } from './ovs.js';
import { Prober } from './probes/prober.js';
import { QueueWatch } from './probes/queue-watch.js';
import { Trials } from './probes/trials.js';
import { reconcile, type Reconciled } from './reconcile.js';
import { RunningDomains, withDomain, withoutDomains } from './sources/domains.js';
import type { Domain } from './sources/domain.js';
import { LibvirtSource } from './sources/libvirt.js';
import { ProxmoxSource } from './sources/proxmox.js';
import { describeUnenforceable, obstacleOf } from './sources/unenforceable.js';
import { Locator } from './steering/locator.js';
import { SurroundingsWatch, type Surroundings } from './steering/surroundings.js';
import { AddressTable } from './steering/table.js';
import { TrafficMeter } from './traffic.js';
import { uplinkNamesOf } from './uplink.js';
import { vmNamesOf, withAttachment } from './vm-guarantees.js';

/** `vm attach` may come straight after `tenant add`, ahead of the allocator's message. */
const TENANT_WAIT_MS = 3000;
/** Until the allocator has named an interval. */
const FIRST_INTERVAL_MS = 4000;
const MOST_LISTED = 100;
/** The least time between two looks at where VMs have been sighted, and how long a router has to answer ARP. */
const LOOK_GAP_MS = 100;

export interface AgentOptions {
  host: string;
  stateDir: string;
  replaceQdisc: boolean;
  /** Where other agents reach this one, if not at the uplink's address. */
  feedback?: Address | undefined;
  /** Where libvirt keeps the status of its running domains. */
  libvirtDir: string;
  /** Where Proxmox VE mounts its cluster's files. */
  proxmoxDir?: string | undefined;
  ovsdb?: string | undefined;
}

export class Agent {
  readonly #jobs = new Serial();
  readonly #pages = new PageShelf();
  #lacksPages = false;
  readonly #meter = new TrafficMeter();
  readonly #locator = new Locator();
  readonly #surroundingsWatch = new SurroundingsWatch();
  readonly #prober = new Prober();
  readonly #trials = new Trials(this.#prober);
  readonly #queueWatch: QueueWatch;
  readonly #table: AddressTable;
  readonly #feedback: FeedbackChannel;
  readonly #activity: ActivityWatch;
  readonly #hose: HoseController;
  readonly #libvirt: LibvirtSource;
  readonly #domains: RunningDomains;
  readonly #ovs: OvsUplink;
  /** Undefined from the moment that the kernel announces a change. */
  #freshInterfaces: Promise<NetworkInterface[]> | undefined;
  #interfaces: NetworkInterface[] = [];
  /** The state of the last whole pass. A report in the middle of the next must not confirm that one's. */
  #applied: Pick<Report, 'generation' | 'enforced' | 'isUnplugged' | 'unenforceable'> = { enforced: false };
  #problems: string[] = [];
  /** By tenant, as of the last interval. */
  #stuck = new Map<string, string[]>();
  /** As of the last pass. Undefined unless the kernel tells the kinds of traffic apart. */
  #surroundings: Surroundings | undefined;
  /** Undefined after a change of the network, and at each interval. */
  #freshSurroundings: { uplinks: string; reading: Promise<Surroundings> } | undefined;
  #look: { timer?: NodeJS.Timeout | undefined; lastMs: number } = { lastMs: -Infinity };
  /** An entry for each attachment that waits to hear of its tenant. */
  readonly #asking: string[] = [];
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
    this.#queueWatch = new QueueWatch(options.host, this.#prober);
    this.#libvirt = new LibvirtSource(options.libvirtDir, () => this.#onNetworkChange());
    this.#domains = new RunningDomains([
      this.#libvirt,
      ...(options.proxmoxDir === undefined ? [] : [new ProxmoxSource(options.proxmoxDir)]),
    ]);
    this.#ovs = new OvsUplink(options.ovsdb, options.replaceQdisc);
    this.#activity = new ActivityWatch(
      datapath,
      this.#jobs,
      () => this.memory.state,
      () => this.#report(),
    );
    this.#hose = new HoseController(options.host, datapath, this.#feedback, this.#prober, this.#jobs, (tenants) =>
      this.#activity.note(tenants),
    );
    this.#table = new AddressTable(datapath);
    datapath.watchBusy(() => {
      this.#hose.wake();
      this.#lookAtSightings();
    });
  }

  /** Takes over whatever the kernel already enforces, and disturbs none of it. */
  static async start(options: AgentOptions, datapath: Datapath, channel: AgentChannel, log: Logger): Promise<Agent> {
    const installed = await datapath.read();
    const adopted = new Map(
      installed.vms.flatMap(({ ifindex, label, tenant }) => (isVirtual(ifindex) ? [] : [[label, tenant]])),
    );
    const memory = recall(options.stateDir) ?? { attachments: adopted, vmNames: new Map(), state: undefined };
    remember(options.stateDir, memory);

    const agent = new Agent(options, datapath, channel, log, memory, installed);
    agent.#watch = watchNetwork(() => agent.#onNetworkChange());
    await agent.#jobs.run(() => agent.#pass({ sample: true }));
    agent.#tick();
    channel.listen(toAgentSchema, (message) => agent.#onMessage(message));
    return agent;
  }

  /** Leaves the kernel as it is. */
  async stop(): Promise<void> {
    this.#watch?.close();
    clearTimeout(this.#look.timer);
    await this.#jobs.run(() => Promise.resolve(this.#stopTicking?.()));
    this.#libvirt.close();
    this.#hose.stop();
    this.#feedback.close();
    this.#queueWatch.stop();
    this.#prober.close();
  }

  async attach(name: string, tenant: string, vm?: string, addresses?: string[], macs?: string[]): Promise<void> {
    const proper = await this.#awaitTenant(tenant);
    await this.#jobs.run(async () => {
      this.#freshInterfaces = undefined;
      const device = (await listInterfaces()).find((candidate) => candidate.name === name);
      if (!device) throw new InputError(`${this.options.host} has no interface called ${name}`);
      if (this.memory.state && uplinkNamesOf(this.memory.state).includes(name))
        throw new InputError(`${name} is the uplink`);
      const reason = obstacleOf(name);
      if (reason) throw new Refusal(describeUnenforceable({ interface: name, tenant, reason }));

      const { attachments, vmNames, details } = this.memory;
      this.#remember(withAttachment(this.memory, name, proper, vm, addresses, macs));
      await this.#pass();
      if (this.installed.vms.some((vm) => vm.ifindex === device.ifindex && vm.tenant === proper)) return;
      const cause = this.#problems.join('; ') || `${name} has gone`;
      this.#remember({ attachments, vmNames, details });
      await this.#pass();
      throw new Refusal(cause);
    });
  }

  /** Gives its proper name. The allocator tells a host of a tenant with `vms: auto`, or of an alias, only when asked. */
  async #awaitTenant(tenant: string): Promise<string> {
    const find = () => {
      const { state } = this.memory;
      const name = properNameOf(state, tenant);
      const isPlaced = state?.tenants.some((placed) => placed.name === name && placed.vms && !placed.service);
      return isPlaced || state?.following?.includes(name) ? name : undefined;
    };
    this.#asking.push(tenant);
    if (!find()) this.#report();
    const found = await poll(TENANT_WAIT_MS, find);
    this.#asking.splice(this.#asking.indexOf(tenant), 1);
    if (found) return found;
    const { host } = this.options;
    throw new Refusal(
      this.memory.state
        ? `tenant "${tenant}" has no VMs placed on ${host}`
        : `${host} has not heard from the allocator yet`,
    );
  }

  /** By the name that it was attached by, or the one that it has now. */
  detach(name: string): Promise<void> {
    return this.#jobs.run(async () => {
      const attachments = new Map(this.memory.attachments);
      const renamed = this.installed.vms.find(({ ifindex }) =>
        this.#interfaces.some((device) => device.ifindex === ifindex && device.name === name),
      );
      if (!attachments.delete(name) && !attachments.delete(renamed?.label ?? '')) {
        throw new NotFound(`${name} is not attached`);
      }
      this.#changeAttachments(this.#domains.reviewImplied({ ...this.memory, attachments }));
      await this.#pass();
    });
  }

  /** A guest is starting, and must not wait or fail for QShare. So this refuses nothing: a tenant that is not placed here has best effort. */
  setDomain(id: string, domain: Domain | undefined): Promise<void> {
    return this.#jobs.run(() => {
      this.#freshInterfaces = undefined;
      this.#domains.hear(id, domain);
      this.#changeAttachments(
        domain ? withDomain(this.memory, domain, Date.now()) : withoutDomains(this.memory, (each) => each.id === id),
      );
      return this.#pass();
    });
  }

  /** Unless it is `fresh`, the counters are at most an interval old. */
  list(fresh = true): Promise<VmList> {
    return this.#jobs.run(async () => {
      if (fresh) await this.#pass();
      return {
        ...listVms(withProperNames(this.memory), this.installed, this.#interfaces, this.#domains.unenforceable),
        datapath: this.datapath.name,
        enforced: this.#applied.enforced,
        connected: this.channel.connected,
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
    this.#freshInterfaces = this.#freshSurroundings = undefined;
    if (this.#passQueued) return;
    this.#passQueued = true;
    void this.#jobs.run(() => {
      this.#passQueued = false;
      return this.#pass();
    });
  }

  /** A VM's new address is reported at once, so that traffic to it is best effort for only a moment. */
  #lookAtSightings(): void {
    if (this.#look.timer ?? !this.#surroundings) return;
    const look = async () => {
      this.#look = { lastMs: performance.now() };
      const before = this.#locate();
      const sighted = new Map((await this.datapath.readVms()).map(({ ifindex, sightings }) => [ifindex, sightings]));
      for (const vm of this.installed.vms) vm.sightings = sighted.get(vm.ifindex);
      if (!isDeepStrictEqual(before, this.#locate())) this.#report();
    };
    const waitMs = Math.max(0, this.#look.lastMs + LOOK_GAP_MS - performance.now());
    // If it fails, so will the next pass, which says why.
    this.#look.timer = setTimeout(() => void this.#jobs.run(look).catch(() => undefined), waitMs);
  }

  #locate() {
    return this.#locator.locate(this.installed.vms, this.memory, this.#interfaces, this.#surroundings);
  }

  #surroundingsOf(links: number[]): Promise<Surroundings> {
    const uplinks = links.join();
    if (this.#freshSurroundings?.uplinks === uplinks) return this.#freshSurroundings.reading;
    const reading = this.#surroundingsWatch.read(links, this.#interfaces).finally(() => {
      if (this.#surroundingsWatch.isResolving) setTimeout(() => this.#onNetworkChange(), LOOK_GAP_MS).unref();
    });
    this.#freshSurroundings = { uplinks, reading };
    return reading;
  }

  #onMessage(message: ToAgent): void {
    if (message.type === 'refusal') return this.log.error(`the allocator says: ${message.reason}`);
    if (message.type === 'watch') return this.#activity.watch();
    if (message.type === 'trial') {
      const running = this.#trials.run(message.trial, this.memory.state?.steering?.controlDscp ?? 0);
      return void running.then((outcome) => this.channel.send({ type: 'outcome', id: message.id, outcome }));
    }
    const state = this.#pages.open(message.state, this.options.host, message.pages);
    this.#lacksPages = !state;
    if (!state) return this.#report();
    this.#jobs.run(() => this.#adopt(state)).catch((error: unknown) => this.log.error(messageOf(error)));
  }

  /** Stored first: after a restart, an older state would bring back a DSCP that may be someone else's. */
  async #adopt(state: HostState): Promise<void> {
    const old = this.memory.state;
    if (supersedes(state.generation, old?.generation)) this.#remember({ state });
    else if (state.generation.epoch !== old?.generation.epoch) this.log.warn(DEPOSED);
    if (this.memory.state?.intervalMs !== old?.intervalMs) this.#tick();
    await this.#pass();
  }

  async #adoptDomains(): Promise<void> {
    this.#changeAttachments(await this.#domains.adopt(this.memory, this.#interfaces));
  }

  #changeAttachments({ attachments, vmNames, details }: Attachments): void {
    const next = { ...this.memory, attachments, vmNames, details };
    if (!isDeepStrictEqual(next, { details: undefined, ...this.memory })) this.#remember(next);
  }

  #remember(change: Partial<Memory>): void {
    const memory = { ...this.memory, ...change };
    remember(this.options.stateDir, memory);
    this.memory = memory;
  }

  /** Never fails. What goes wrong is reported, and tried again at the next interval. */
  async #pass({ sample = false } = {}): Promise<void> {
    const { state } = this.memory;
    let problems: string[] = [];
    let result: Reconciled | undefined;
    try {
      this.#interfaces = await (this.#freshInterfaces ??= listInterfaces());
      this.installed = await this.datapath.read();
      if (sample) this.#sample();
      await this.#adoptDomains().catch((error: unknown) => problems.push(messageOf(error)));
      problems.push(...this.#domains.problems, ...this.#domains.unenforceable.map(describeUnenforceable));
      if (state) {
        problems.push(...(await this.#ovs.claim(uplinkNamesOf(state), this.#interfaces, this.installed)));
        const { replaceQdisc } = this.options;
        const goal = {
          ...withProperNames(this.memory),
          state,
          replaceQdisc,
          table: this.#table,
          surroundingsOf: this.#surroundingsOf.bind(this),
        };
        result = await reconcile(this.datapath, this.installed, this.#interfaces, goal);
        for (const change of result.changes) this.log.info(change);
        if (result.layoutChanged) this.installed = await this.datapath.read();
        this.#surroundings = result.surroundings;
        problems.push(...result.problems, ...(await this.#partition(state)));
      }
    } catch (error) {
      this.#freshInterfaces = this.#freshSurroundings = undefined;
      problems = [messageOf(error)];
      result = undefined;
    }
    const unenforceable = [...this.#domains.unenforceable, ...(result?.unattached ?? [])]
      .slice(0, MOST_LISTED)
      .map(({ tenant, interface: name, reason }) => ({
        tenant,
        vm: name.slice(0, 100),
        reason: reason.slice(0, 1000),
      }));
    this.#applied = {
      generation: state?.generation,
      enforced: result?.enforced ?? false,
      ...(result?.isUnplugged && { isUnplugged: true }),
      ...(unenforceable.length && { unenforceable }),
    };
    this.#problems = logNewProblems(this.log, this.#problems, problems);
    this.#report();
  }

  #sample(): void {
    const nowMs = performance.now();
    this.#meter.sample(this.installed, nowMs);
    this.#locator.sample(this.installed.vms, this.memory, nowMs);
    this.#freshSurroundings = undefined;
    const { state } = this.memory;
    if (!state) return;
    this.#stuck = new Map(state.tenants.map((tenant) => [tenant.name, this.#queueWatch.stuckOf(tenant)]));
    const sending = state.tenants.filter(({ name, probed }) => probed && this.#meter.isSending(name));
    this.#queueWatch.aim(
      state,
      sending.map((tenant) => [tenant, this.#hose.destinationsOf(tenant.name)]),
    );
  }

  /** Sets up guarantee partitioning, and returns its problems. */
  async #partition(state: HostState): Promise<string[]> {
    this.#hose.configure(state, this.installed, vmNamesOf({ ...this.memory, state }));
    if (!state.feedback) return [];
    this.#feedback.configure(state.feedback.key, state.feedback.addresses);
    const address = this.options.feedback ?? addressOf(this.installed.host?.settings.uplink, this.#interfaces);
    const unbound = await this.#feedback.bind(address).then(() => undefined, messageOf);
    const stranded = !address && (state.fifo !== undefined || state.tenants.some(({ limited }) => limited));
    return [
      unbound,
      this.#prober.configure(state, this.#feedback.address),
      stranded ? 'the uplink has no address for other agents to reach; give one with --feedback' : undefined,
      this.#hose.problem,
    ].filter((problem) => problem !== undefined);
  }

  #report(): void {
    const { known, undeclared } = this.#locate();
    const tenants = this.#meter.tenantsOf(this.installed, this.memory.state, undeclared, this.#stuck);
    const own = this.#surroundings;
    this.channel.send({
      type: 'report',
      ...this.#applied,
      datapath: this.datapath.name,
      tenants,
      others: own && this.#meter.others,
      own: own && { macs: own.macs, ips: own.ips, subnets: own.subnets, routerMacs: own.routerMacs },
      tunnels: own?.hasTunnel ? true : undefined,
      vms: known,
      speedBps: this.installed.host?.settings.speedBps,
      heldBack: tenants.map(({ name }) => name).filter((name) => this.#activity.isHeldBack(name)),
      idle: [...this.#activity.idle],
      busy: [...this.#activity.busy],
      address: this.#feedback.address && { ...this.#feedback.address, probePort: this.#prober.listening?.address.port },
      lacksPages: this.#lacksPages || undefined,
      asking: this.#asking.length ? this.#asking.slice(0, MOST_LISTED) : undefined,
      absent: absentOf(this.memory, this.installed),
      unmanaged: unmanagedOf(this.installed, this.#interfaces).slice(0, MOST_LISTED),
      problems: this.#problems
        .slice(0, MOST_LISTED)
        .map((problem) => ({ code: this.#applied.enforced ? 'warning' : 'failing', message: problem.slice(0, 1000) })),
    });
  }
}
