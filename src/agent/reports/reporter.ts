/**
 * agent/reports/ measures what the host's VMs do, and says so.
 *
 * The report to the allocator, and the list for `qshare vm list` and the metrics.
 */
import { isDeepStrictEqual } from 'node:util';
import { messagesOf, PROBLEMS, type Problem } from '../../protocol/problems/problem.js';
import { logNewProblems } from '../../system/log.js';
import type { Context } from '../context.js';
import { ifindexesOf } from '../datapath/datapath.js';
import { readCarried } from '../datapath/netlink/route.js';
import { decodeRateCounters } from '../datapath/rates.js';
import type { Enforcer } from '../enforcer.js';
import { problemsOfMacs } from '../links/guests.js';
import { LinkMeter } from '../links/meter.js';
import { absentOf, listVms, unmanagedOf, type VmList } from '../listing.js';
import { withProperNames } from '../memory.js';
import type { PeerPorts } from '../probes/ports.js';
import { isPassive } from '../reconcile.js';
import { Locator, type ChangedMacs } from '../steering/locator.js';
import { ActivityWatch } from './activity.js';
import { TrafficMeter } from './traffic.js';

const MOST_LISTED = 100;
/** The least time between two looks at where VMs have been sighted. */
const LOOK_GAP_MS = 100;

export class Reporter {
  readonly activity: ActivityWatch;
  /** The tenant of each attachment that waits to hear of its tenant. */
  readonly asking: string[] = [];
  lacksPages = false;
  /** The id of the last check that has finished. */
  checked: number | undefined;
  readonly #traffic = new TrafficMeter();
  readonly #links = new LinkMeter();
  readonly #locator = new Locator();
  #logged: string[] = [];
  #look: { timer?: NodeJS.Timeout | undefined; lastMs: number } = { lastMs: -Infinity };

  constructor(
    private readonly context: Context,
    private readonly ports: PeerPorts,
    private readonly enforcer: Enforcer,
  ) {
    const { datapath, channel, keeper, jobs } = context;
    this.activity = new ActivityWatch(datapath, jobs, {
      stateOf: () => keeper.memory.state,
      vmsOf: () => enforcer.installed.vms,
      onBusy: (tenants) => channel.send({ type: 'busy', tenants }),
      onSighting: () => this.#lookAtSightings(),
      onIdle: () => this.report(),
    });
    datapath.watchBusy(() => this.activity.wake());
  }

  stop(): void {
    clearTimeout(this.#look.timer);
    this.activity.stop();
  }

  /** Ends one interval's measurements, and begins the next interval's. */
  async sample(): Promise<void> {
    const { keeper, network } = this.context;
    const { installed, findings } = this.enforcer;
    const nowMs = performance.now();
    this.#traffic.sample(installed, nowMs);
    this.#locator.sample(installed.vms, keeper.memory.attachments, nowMs);
    network.forgetSurroundings();
    void this.ports.hearing.check();
    const devices = findings.result?.uplinks.fabricLinks.flatMap((link) => link.devices) ?? [];
    this.#links.sample(await readCarried(devices), nowMs);
    const { state } = keeper.memory;
    if (!state) return;
    // A probe has its tenant's tag, which a host that only counts must not send.
    const sending = state.tenants.filter(({ name }) => !isPassive(state) && this.#traffic.isSending(name));
    this.ports.queueWatch.aim(state, sending);
  }

  report(): void {
    const { datapath, channel, log, keeper, network } = this.context;
    const { findings, installed, shown, surroundings: own } = this.enforcer;
    const { state, result, unenforceable } = findings;
    const { known, undeclared, changed } = this.#locate();
    const problems = this.#problemsWith(changed);
    this.#logged = logNewProblems(log, this.#logged, messagesOf(problems));
    channel.send({
      type: 'report',
      generation: state?.generation,
      enforced: result?.enforced === true && !keeper.couldRelapse,
      ...(result?.isUnplugged && { isUnplugged: true }),
      ...(unenforceable.length && {
        unenforceable: unenforceable.slice(0, MOST_LISTED).map(({ tenant, interface: name, reason }) => ({
          tenant,
          vm: name.slice(0, 100),
          reason: reason.slice(0, 1000),
        })),
      }),
      datapath: datapath.name,
      tenants: this.#traffic.tenantsOf(shown, keeper.memory.state, undeclared, this.ports.queueWatch.stuck),
      others: own && this.#traffic.others,
      links: state?.mode === 'off' ? undefined : result && this.#links.ratesOf(result.uplinks.fabricLinks),
      own: own && { macs: own.macs, ips: own.ips, subnets: own.subnets, routerMacs: own.routerMacs },
      tunnels: own?.hasTunnel ? true : undefined,
      vms: known,
      speedBps: installed.host?.settings.speedBps ?? result?.uplinks.speedBps,
      heldBack: state?.tenants.flatMap(({ name, limited }) => (limited && this.#traffic.wasHeld(name) ? name : [])),
      idle: [...this.activity.idle],
      address: this.ports.address,
      checked: this.checked,
      lacksPages: this.lacksPages || undefined,
      asking: this.asking.length ? this.asking.slice(0, MOST_LISTED) : undefined,
      absent: absentOf(keeper.memory, shown),
      unmanaged: unmanagedOf(shown, network.interfaces, ifindexesOf(result?.uplinks.links)).slice(0, MOST_LISTED),
      problems: problems
        .slice(0, MOST_LISTED)
        .map((problem) => ({ ...problem, message: problem.message.slice(0, 1000) })),
    });
  }

  async list(): Promise<VmList> {
    const { datapath, channel, keeper, network } = this.context;
    const { state, result, unenforceable } = this.enforcer.findings;
    const problems = this.#problemsWith(this.#locate().changed);
    const links = ifindexesOf(result?.uplinks.links);
    // If this reading fails, so has the pass, which says why.
    const rateControl = await datapath.readRateCounters().catch(() => decodeRateCounters());
    return {
      ...listVms(withProperNames(keeper.memory), this.enforcer.shown, network.interfaces, unenforceable, links),
      datapath: datapath.name,
      mode: state?.mode,
      enforced: result?.enforced === true && !isPassive(state),
      connected: channel.connected,
      refusedFeedback: this.ports.feedback.refused + rateControl.refusedMessages,
      rateControl,
      problems: messagesOf(problems),
      diagnoses: problems.map((problem) => ({ ...problem, cure: PROBLEMS[problem.code].cure })),
    };
  }

  /** A VM's new address is reported at once, so that traffic to it is best effort for only a moment. */
  #lookAtSightings(): void {
    if (this.#look.timer ?? !this.enforcer.surroundings) return;
    const { datapath, jobs } = this.context;
    const look = async () => {
      this.#look = { lastMs: performance.now() };
      const before = this.#locate();
      const sighted = new Map((await datapath.readVms()).map(({ ifindex, sightings }) => [ifindex, sightings]));
      for (const vm of this.enforcer.installed.vms) vm.sightings = sighted.get(vm.ifindex);
      if (!isDeepStrictEqual(before, this.#locate())) this.report();
    };
    const waitMs = Math.max(0, this.#look.lastMs + LOOK_GAP_MS - performance.now());
    // If the look fails, so will the next pass, which says why.
    this.#look.timer = setTimeout(() => void jobs.run(look).catch(() => undefined), waitMs);
  }

  #locate() {
    const { keeper, network } = this.context;
    const { shown, surroundings } = this.enforcer;
    return this.#locator.locate(shown.vms, keeper.memory.attachments, network.interfaces, surroundings);
  }

  /** The problems of the last pass, and those that come and go between passes. */
  #problemsWith(changed: ChangedMacs[]): Problem[] {
    const { state, segments, problems } = this.enforcer.findings;
    const { otherRevision } = this.context.channel;
    const ofAllocator = otherRevision && { code: 'revision' as const, message: otherRevision.message };
    const ofHost = [ofAllocator, this.context.keeper.problem, this.ports.hearing.problem].flatMap((each) => each ?? []);
    return [...ofHost, ...problems, ...(segments ? problemsOfMacs(state, changed, segments) : [])];
  }
}
