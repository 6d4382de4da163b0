/**
 * agent/ is the daemon on each host. It makes the kernel enforce what the allocator has decided.
 *
 * The agent's loop. A new state, an attachment, a change in the network and the interval each lead to a pass, in which
 * the enforcer brings the kernel up to date and the reporter tells the allocator.
 */
import { messageOf } from '../model/errors.js';
import { DEPOSED, supersedes } from '../protocol/generation.js';
import { toAgentSchema, type HostState, type ToAgent } from '../protocol/messages.js';
import { PageShelf } from '../protocol/rosters.js';
import type { AgentChannel } from '../protocol/transport.js';
import type { Logger } from '../system/log.js';
import { Serial } from '../system/serial.js';
import { onEachInterval } from '../system/time.js';
import { Attacher } from './attacher.js';
import type { AgentOptions, Context } from './context.js';
import type { Datapath, Installed } from './datapath/datapath.js';
import type { Subscription } from './datapath/netlink/addon.js';
import { listInterfaces, watchNetwork } from './datapath/netlink/route.js';
import { Enforcer } from './enforcer.js';
import { Keeper } from './keeper.js';
import { HostNetwork } from './links/network.js';
import type { VmList } from './listing.js';
import { PeerPorts } from './probes/ports.js';
import { Reporter } from './reports/reporter.js';
import { RunningDomains } from './sources/domains.js';
import { LibvirtSource } from './sources/libvirt.js';
import { ProxmoxSource } from './sources/proxmox.js';

/** Until the allocator has named an interval. */
const FIRST_INTERVAL_MS = 4000;

export class Agent {
  readonly attacher: Attacher;
  readonly #context: Context;
  readonly #pages = new PageShelf();
  readonly #ports: PeerPorts;
  readonly #enforcer: Enforcer;
  readonly #reporter: Reporter;
  readonly #watch: Subscription;
  readonly #askForPass = this.#coalesced(() => this.#pass());
  readonly #askForSample = this.#coalesced(() => this.#passAndSample());
  #stopTicking: (() => void) | undefined;

  private constructor(given: Omit<Context, 'network' | 'domains' | 'jobs'>, installed: Installed) {
    const { libvirtDir, proxmoxDir } = given.options;
    const onChange = () => this.#onNetworkChange();
    const domains = new RunningDomains([
      new LibvirtSource(libvirtDir, onChange),
      ...(proxmoxDir === undefined ? [] : [new ProxmoxSource(proxmoxDir)]),
    ]);
    this.#context = { ...given, network: new HostNetwork(onChange), domains, jobs: new Serial() };
    this.#ports = new PeerPorts(given.options, given.datapath, () => this.#reporter.report());
    this.#enforcer = new Enforcer(this.#context, this.#ports, installed);
    this.#reporter = new Reporter(this.#context, this.#ports, this.#enforcer);
    this.attacher = new Attacher(this.#context, this.#enforcer, this.#reporter, () => this.#pass());
    this.#watch = watchNetwork(onChange);
  }

  /** Takes over whatever the kernel already enforces, and disturbs none of it. */
  static async start(options: AgentOptions, datapath: Datapath, channel: AgentChannel, log: Logger): Promise<Agent> {
    const installed = await datapath.read();
    const keeper = new Keeper(options.stateDir, installed, await listInterfaces());
    const agent = new Agent({ options, datapath, channel, log, keeper }, installed);
    await agent.#context.jobs.run(() => agent.#passAndSample());
    agent.#tick();
    channel.listen(toAgentSchema, (message) => agent.#onMessage(message));
    return agent;
  }

  /** Leaves the kernel as it is. */
  async stop(): Promise<void> {
    this.#watch.close();
    this.#stopTicking?.();
    // A state that is still in the queue may start the ticks again.
    await this.#context.jobs.run(() => Promise.resolve(this.#stopTicking?.()));
    this.#context.domains.close();
    this.#reporter.stop();
    this.#ports.close();
  }

  /** Unless the list is `fresh`, its counters may be an interval old. */
  list(fresh = true): Promise<VmList> {
    return this.#context.jobs.run(async () => {
      if (fresh) await this.#pass();
      return this.#reporter.list();
    });
  }

  async #pass(onRead?: () => Promise<void>): Promise<void> {
    await this.#enforcer.enforce(onRead);
    this.#reporter.report();
  }

  #passAndSample(): Promise<void> {
    return this.#pass(() => this.#reporter.sample());
  }

  /** Gives a function that queues the job unless it is waiting already, so that a slow host builds no backlog. */
  #coalesced(job: () => Promise<void>): () => void {
    let isQueued = false;
    return () => {
      if (isQueued) return;
      isQueued = true;
      void this.#context.jobs.run(() => {
        isQueued = false;
        return job();
      });
    };
  }

  #tick(): void {
    const intervalMs = this.#context.keeper.memory.state?.intervalMs ?? FIRST_INTERVAL_MS;
    this.#stopTicking?.();
    this.#stopTicking = onEachInterval(intervalMs, 0, this.#askForSample);
  }

  #onNetworkChange(): void {
    this.#context.network.forget();
    this.#askForPass();
  }

  #onMessage(message: ToAgent): void {
    const { options, channel, log, keeper, jobs } = this.#context;
    if (message.type === 'refusal') return log.error(`the allocator says: ${message.reason}`);
    if (message.type === 'watch') return this.#reporter.activity.watch();
    if (message.type === 'check') return void this.#check(message.id);
    if (message.type === 'trial') {
      const running = this.#ports.trials.run(message.trial, keeper.memory.state);
      return void running.then((outcome) => channel.send({ type: 'outcome', id: message.id, outcome }));
    }
    const state = this.#pages.open(message.state, options.host, message.pages);
    this.#reporter.lacksPages = !state;
    if (!state) return this.#reporter.report();
    jobs.run(() => this.#adopt(state)).catch((error: unknown) => log.error(messageOf(error)));
  }

  async #check(id: number): Promise<void> {
    await this.#context.jobs.run(() => {
      this.#enforcer.ovs.forget();
      this.#ports.expectCheck();
      return this.#pass();
    });
    await this.#ports.hearing.check();
    this.#reporter.checked = id;
    this.#reporter.report();
  }

  /** A state is stored first: after a restart, an older state would bring back a DSCP that may be someone else's. */
  async #adopt(state: HostState): Promise<void> {
    const { keeper, log } = this.#context;
    const old = keeper.memory.state;
    if (supersedes(state.generation, old?.generation)) keeper.change({ state });
    else if (state.generation.epoch !== old?.generation.epoch) log.warn(DEPOSED);
    if (keeper.memory.state?.intervalMs !== old?.intervalMs) this.#tick();
    await this.#pass();
  }
}
