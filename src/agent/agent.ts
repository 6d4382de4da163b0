/**
 * agent/ is the daemon on each host. It makes the kernel enforce what the allocator has decided.
 *
 * The agent's loop. A new state, an attachment, a change in the network and the interval all lead to one reconcile.
 */
import { isDeepStrictEqual } from 'node:util';
import { InputError, messageOf, NotFound, Refusal } from '../model/errors.js';
import { FeedbackChannel } from '../protocol/feedback.js';
import { DEPOSED, supersedes } from '../protocol/generation.js';
import { toAgentSchema, type Address, type HostState, type ToAgent } from '../protocol/messages.js';
import { messagesOf, PROBLEMS, type Problem } from '../protocol/problems/problem.js';
import { PageShelf } from '../protocol/rosters.js';
import type { AgentChannel } from '../protocol/transport.js';
import { logNewProblems, type Logger } from '../system/log.js';
import { Serial } from '../system/serial.js';
import { onEachInterval, poll } from '../system/time.js';
import { ActivityWatch } from './activity.js';
import { linksOf, type Datapath, type Installed } from './datapath/datapath.js';
import type { Subscription } from './datapath/netlink/addon.js';
import { listInterfaces, readCarried, watchNetwork, type NetworkInterface } from './datapath/netlink/route.js';
import { decodeRateCounters } from './datapath/rates.js';
import { Keeper } from './keeper.js';
import { offUplink, problemsOfMacs } from './links/guests.js';
import { LinkMeter } from './links/meter.js';
import { OvsUplink } from './links/ovs.js';
import { LinkQdiscs } from './links/qdiscs.js';
import { segmentsOf, type Segments } from './links/segments.js';
import { absentOf, listVms, unmanagedOf, withNoCounts, type VmList } from './listing.js';
import { properNameOf, withProperNames, type Attachments, type Memory } from './memory.js';
import { PeerPorts } from './probes/ports.js';
import { Prober } from './probes/prober.js';
import { QueueWatch } from './probes/queue-watch.js';
import { Trials } from './probes/trials.js';
import { RatePlanner } from './steering/rate-map.js';
import { isPassive, reconcile, type Reconciled } from './reconcile.js';
import { RunningDomains, withDomain, withoutDomains } from './sources/domains.js';
import type { Domain } from './sources/domain.js';
import { LibvirtSource } from './sources/libvirt.js';
import { ProxmoxSource } from './sources/proxmox.js';
import { obstacleOf, problemOfNic, type Unenforceable } from './sources/unenforceable.js';
import { Locator, type ChangedMacs } from './steering/locator.js';
import { SurroundingsWatch, type Surroundings } from './steering/surroundings.js';
import { AddressTable } from './steering/table.js';
import { TrafficMeter } from './traffic.js';
import { uplinkNamesOf, type Uplinks } from './uplink.js';
import { withAttachment } from './vm-guarantees.js';

/** `vm attach` may come straight after `tenant add`, ahead of the allocator's message. */
const TENANT_WAIT_MS = 3000;
/** Until the allocator has named an interval. */
const FIRST_INTERVAL_MS = 4000;
const MOST_LISTED = 100;
/** The least time between two looks at where VMs have been sighted, and how long a router has to answer ARP. */
const LOOK_GAP_MS = 100;

const ifindexesOf = (devices: { ifindex: number }[] = []) => devices.map(({ ifindex }) => ifindex);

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

/** What a whole pass has found. A report in the middle of the next pass must not confirm that one's state. */
interface Outcome {
  state?: HostState | undefined;
  /** Absent if the pass failed, or had no state. */
  result?: Reconciled | undefined;
  segments?: Segments | undefined;
  unenforceable: Unenforceable[];
  problems: Problem[];
}

export class Agent {
  readonly #jobs = new Serial();
  readonly #pages = new PageShelf();
  #lacksPages = false;
  readonly #meter = new TrafficMeter();
  readonly #linkMeter = new LinkMeter();
  readonly #locator = new Locator();
  readonly #surroundingsWatch = new SurroundingsWatch();
  readonly #prober = new Prober();
  readonly #trials = new Trials(this.#prober);
  readonly #queueWatch: QueueWatch;
  readonly #table: AddressTable;
  readonly #feedback: FeedbackChannel;
  readonly #ports: PeerPorts;
  readonly #qdiscs: LinkQdiscs;
  readonly #activity: ActivityWatch;
  readonly #rates: RatePlanner;
  readonly #libvirt: LibvirtSource;
  readonly #domains: RunningDomains;
  readonly #ovs: OvsUplink;
  /** Undefined from the moment that the kernel announces a change. */
  #freshInterfaces: Promise<NetworkInterface[]> | undefined;
  #interfaces: NetworkInterface[] = [];
  #outcome: Outcome = { unenforceable: [], problems: [] };
  #checked: number | undefined;
  #logged: string[] = [];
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
    private readonly keeper: Keeper,
    private installed: Installed,
  ) {
    this.#feedback = new FeedbackChannel(options.host, datapath.hearFeedback?.bind(datapath));
    this.#ports = new PeerPorts(options.host, options.feedback, this.#feedback, this.#prober, () => this.#report());
    this.#qdiscs = new LinkQdiscs(datapath, keeper, options.replaceQdisc);
    this.#queueWatch = new QueueWatch(options.host, this.#prober);
    this.#libvirt = new LibvirtSource(options.libvirtDir, () => this.#onNetworkChange());
    this.#domains = new RunningDomains([
      this.#libvirt,
      ...(options.proxmoxDir === undefined ? [] : [new ProxmoxSource(options.proxmoxDir)]),
    ]);
    this.#ovs = new OvsUplink(options.ovsdb, options.replaceQdisc);
    this.#activity = new ActivityWatch(datapath, this.#jobs, {
      stateOf: () => this.memory.state,
      vmsOf: () => this.installed.vms,
      onBusy: (tenants) => channel.send({ type: 'busy', tenants }),
      onSighting: () => this.#lookAtSightings(),
      onIdle: () => this.#report(),
    });
    this.#rates = new RatePlanner(options.host);
    this.#table = new AddressTable(datapath);
    datapath.watchBusy(() => this.#activity.wake());
  }

  /** Takes over whatever the kernel already enforces, and disturbs none of it. */
  static async start(options: AgentOptions, datapath: Datapath, channel: AgentChannel, log: Logger): Promise<Agent> {
    const installed = await datapath.read();
    const keeper = new Keeper(options.stateDir, installed, await listInterfaces());
    const agent = new Agent(options, datapath, channel, log, keeper, installed);
    agent.#watch = watchNetwork(() => agent.#onNetworkChange());
    await agent.#jobs.run(() => agent.#pass({ sample: true }));
    agent.#tick();
    channel.listen(toAgentSchema, (message) => agent.#onMessage(message));
    return agent;
  }

  private get memory(): Memory {
    return this.keeper.memory;
  }

  /** Leaves the kernel as it is. */
  async stop(): Promise<void> {
    this.#watch?.close();
    clearTimeout(this.#look.timer);
    await this.#jobs.run(() => Promise.resolve(this.#stopTicking?.()));
    this.#libvirt.close();
    this.#activity.stop();
    this.#ports.hearing.follow({});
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
      if (reason) throw new Refusal(problemOfNic({ interface: name, tenant, reason, code: 'bypassing-nic' }).message);

      const { attachments, vmNames, details } = this.memory;
      this.keeper.change(withAttachment(this.memory, name, proper, vm, addresses, macs));
      await this.#pass();
      if (this.#shown.vms.some((vm) => vm.ifindex === device.ifindex && vm.tenant === proper)) return;
      const cause = messagesOf(this.#outcome.problems).join('; ') || `${name} has gone`;
      this.keeper.change({ attachments, vmNames, details });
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
      const renamed = this.#shown.vms.find(({ ifindex }) =>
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
      const { state, result, unenforceable } = this.#outcome;
      const problems = this.#problemsWith(this.#locate().changed);
      // If it fails, so has the pass, which says why.
      const rateControl = await this.datapath.readRateCounters().catch(() => decodeRateCounters());
      return {
        ...listVms(
          withProperNames(this.memory),
          this.#shown,
          this.#interfaces,
          unenforceable,
          ifindexesOf(result?.uplinks.links),
        ),
        datapath: this.datapath.name,
        mode: state?.mode,
        enforced: result?.enforced === true && !isPassive(state),
        connected: this.channel.connected,
        refusedFeedback: this.#feedback.refused + rateControl.refusedMessages,
        rateControl,
        problems: messagesOf(problems),
        diagnoses: problems.map((problem) => ({ ...problem, cure: PROBLEMS[problem.code].cure })),
      };
    });
  }

  /** In `off` the kernel has no VMs. They are still listed and reported, so that they keep their places. */
  get #shown(): Installed {
    if (this.installed.host) return this.installed;
    return { ...this.installed, vms: this.#outcome.result?.vms.map(withNoCounts) ?? [] };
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
    return this.#locator.locate(this.#shown.vms, this.memory, this.#interfaces, this.#surroundings);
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
    if (message.type === 'check') return void this.#check(message.id);
    if (message.type === 'trial') {
      const running = this.#trials.run(message.trial, this.memory.state);
      return void running.then((outcome) => this.channel.send({ type: 'outcome', id: message.id, outcome }));
    }
    const state = this.#pages.open(message.state, this.options.host, message.pages);
    this.#lacksPages = !state;
    if (!state) return this.#report();
    this.#jobs.run(() => this.#adopt(state)).catch((error: unknown) => this.log.error(messageOf(error)));
  }

  async #check(id: number): Promise<void> {
    await this.#jobs.run(() => {
      this.#ovs.forget();
      this.#ports.expectCheck();
      return this.#pass();
    });
    await this.#ports.hearing.check();
    this.#checked = id;
    this.#report();
  }

  /** Stored first: after a restart, an older state would bring back a DSCP that may be someone else's. */
  async #adopt(state: HostState): Promise<void> {
    const old = this.memory.state;
    if (supersedes(state.generation, old?.generation)) this.keeper.change({ state });
    else if (state.generation.epoch !== old?.generation.epoch) this.log.warn(DEPOSED);
    if (this.memory.state?.intervalMs !== old?.intervalMs) this.#tick();
    await this.#pass();
  }

  async #adoptDomains(): Promise<void> {
    this.#changeAttachments(await this.#domains.adopt(this.memory, this.#interfaces));
  }

  #changeAttachments({ attachments, vmNames, details }: Attachments): void {
    this.keeper.change({ attachments, vmNames, details });
  }

  /** Never fails. What goes wrong is reported, and tried again at the next interval. */
  async #pass({ sample = false } = {}): Promise<void> {
    const { state } = this.memory;
    const problems: Problem[] = [];
    let result: Reconciled | undefined;
    this.keeper.retry();
    try {
      this.#interfaces = await (this.#freshInterfaces ??= listInterfaces());
      this.installed = await this.datapath.read();
      if (sample) await this.#sample();
      await this.#adoptDomains().catch((error: unknown) =>
        problems.push({ code: 'unread-guests', message: messageOf(error) }),
      );
      problems.push(...this.#domains.problems);
      if (state) result = await this.#follow(state, problems);
    } catch (error) {
      this.#freshInterfaces = this.#freshSurroundings = undefined;
      problems.push({ code: 'failing', message: messageOf(error) });
    }
    const segments = result && segmentsOf(ifindexesOf(result.vms), ifindexesOf(result.uplinks.links), this.#interfaces);
    const unenforceable = [
      ...this.#domains.unenforceable.map((nic) => ({ ...nic, tenant: properNameOf(state, nic.tenant) })),
      ...(result && segments ? [...result.unattached, ...offUplink(state, result.vms, segments)] : []),
    ];
    problems.push(...unenforceable.map(problemOfNic));
    this.#outcome = { state, result, segments, unenforceable, problems };
    this.#report();
  }

  /** Open vSwitch must let go of the uplink before the qdisc comes, and may have it back only when that has gone. */
  async #follow(state: HostState, problems: Problem[]): Promise<Reconciled> {
    const names = uplinkNamesOf(state);
    if (!isPassive(state)) problems.push(...(await this.#ovs.claim(names, this.#interfaces, this.installed)));
    const result = await reconcile(this.datapath, this.installed, this.#interfaces, {
      ...withProperNames(this.memory),
      state,
      earlierVms: this.#outcome.result?.vms,
      qdiscs: this.#qdiscs,
      table: this.#table,
      places: this.#rates.addressesOf(state),
      surroundingsOf: this.#surroundingsOf.bind(this),
    });
    for (const change of result.changes) this.log.info(change);
    if (result.layoutChanged) this.installed = await this.datapath.read();
    this.#surroundings = result.surroundings;
    if (isPassive(state)) problems.push(...(await this.#ovs.release(names, this.#interfaces)));
    problems.push(...result.problems, ...(await this.#ports.configure(state, result.uplinks, this.#interfaces)));
    await this.#setRateMap(state, result.uplinks).catch((error: unknown) =>
      problems.push({ code: 'rate-control', message: `shared VMs are not held back: ${messageOf(error)}` }),
    );
    return result;
  }

  async #setRateMap(state: HostState, { usedBps }: Uplinks): Promise<void> {
    const { host } = this.installed;
    if (!host) return;
    const linksBps = linksOf(host.settings).map(({ ifindex }) => usedBps.get(ifindex) ?? 0);
    await this.datapath.setRateMap(
      isPassive(state) ? undefined : this.#rates.mapOf(state, this.#feedback.address, linksBps),
    );
  }

  async #sample(): Promise<void> {
    const nowMs = performance.now();
    this.#meter.sample(this.installed, nowMs);
    this.#locator.sample(this.installed.vms, this.memory, nowMs);
    this.#freshSurroundings = undefined;
    void this.#ports.hearing.check();
    const devices = this.#outcome.result?.uplinks.fabricLinks.flatMap((link) => link.devices) ?? [];
    this.#linkMeter.sample(await readCarried(devices), nowMs);
    const { state } = this.memory;
    if (!state) return;
    this.#stuck = new Map(state.tenants.map((tenant) => [tenant.name, this.#queueWatch.stuckOf(tenant)]));
    // A probe has its tenant's tag, which a host that only counts must not send.
    const sending = isPassive(state)
      ? []
      : state.tenants.filter(({ name, probed }) => probed && this.#meter.isSending(name));
    this.#queueWatch.aim(state, sending);
  }

  /** Those of the last pass, and those that come and go between passes. */
  #problemsWith(changed: ChangedMacs[]): Problem[] {
    const { state, segments, problems } = this.#outcome;
    const { otherRevision } = this.channel;
    const ofAllocator = otherRevision && { code: 'revision' as const, message: otherRevision.message };
    const ofHost = [ofAllocator, this.keeper.problem, this.#ports.hearing.problem].filter(
      (problem) => problem !== undefined,
    );
    return [...ofHost, ...problems, ...(segments ? problemsOfMacs(state, changed, segments) : [])];
  }

  #report(): void {
    const { state, result, unenforceable } = this.#outcome;
    const { known, undeclared, changed } = this.#locate();
    const problems = this.#problemsWith(changed);
    this.#logged = logNewProblems(this.log, this.#logged, messagesOf(problems));
    const tenants = this.#meter.tenantsOf(this.#shown, this.memory.state, undeclared, this.#stuck);
    const own = this.#surroundings;
    this.channel.send({
      type: 'report',
      generation: state?.generation,
      enforced: result?.enforced === true && !this.keeper.couldRelapse,
      ...(result?.isUnplugged && { isUnplugged: true }),
      ...(unenforceable.length && {
        unenforceable: unenforceable.slice(0, MOST_LISTED).map(({ tenant, interface: name, reason }) => ({
          tenant,
          vm: name.slice(0, 100),
          reason: reason.slice(0, 1000),
        })),
      }),
      datapath: this.datapath.name,
      tenants,
      others: own && this.#meter.others,
      links: state?.mode === 'off' ? undefined : result && this.#linkMeter.ratesOf(result.uplinks.fabricLinks),
      own: own && { macs: own.macs, ips: own.ips, subnets: own.subnets, routerMacs: own.routerMacs },
      tunnels: own?.hasTunnel ? true : undefined,
      vms: known,
      speedBps: this.installed.host?.settings.speedBps ?? result?.uplinks.speedBps,
      heldBack: state?.tenants.flatMap(({ name, limited }) => (limited && this.#meter.wasHeld(name) ? name : [])),
      idle: [...this.#activity.idle],
      address: this.#ports.address,
      checked: this.#checked,
      lacksPages: this.#lacksPages || undefined,
      asking: this.#asking.length ? this.#asking.slice(0, MOST_LISTED) : undefined,
      absent: absentOf(this.memory, this.#shown),
      unmanaged: unmanagedOf(this.#shown, this.#interfaces, ifindexesOf(result?.uplinks.links)).slice(0, MOST_LISTED),
      problems: problems
        .slice(0, MOST_LISTED)
        .map((problem) => ({ ...problem, message: problem.message.slice(0, 1000) })),
    });
  }
}
