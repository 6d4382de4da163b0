/**
 * allocator/control/ decides, at each interval and between them, what every host and switch should have.
 *
 * The control loop: scores the tenants, runs Algorithm 2, and walks the leases towards its result.
 */
import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { tagOf } from '../../binding/describe.js';
import { Leases, taggedBinding, type Lease, type Step } from '../../binding/leases.js';
import { allocateQueues } from '../../binding/queues.js';
import { score, usageFactor } from '../../binding/score.js';
import { messageOf } from '../../model/errors.js';
import {
  findHostOrGateway,
  hostsAndGatewaysOf,
  nodesOf,
  type Fabric,
  type Host,
  type Link,
  type Switch,
} from '../../model/fabric.js';
import type { Tenant, TenantSpec } from '../../model/tenant.js';
import type { Change } from '../../placement/draft.js';
import { Ledger } from '../../placement/ledger.js';
import type { Report } from '../../protocol/messages.js';
import type { Policy } from '../../protocol/policy.js';
import { logNewProblems } from '../../system/log.js';
import { onEachInterval, poll, SLICE_MS } from '../../system/time.js';
import { Coverage } from '../peers/coverage.js';
import { Inventory } from '../peers/inventory.js';
import { Peers, type Wiring } from '../peers/peers.js';
import { Pinning } from '../peers/pinning.js';
import { Publisher, type States } from '../peers/publisher.js';
import { Remnants } from '../peers/remnants.js';
import { SharedKey } from '../peers/shared-key.js';
import { noteSpeed, withholdLostSpeed } from '../peers/speeds.js';
import { RateMaps } from '../rates/maps.js';
import { leaseRecord } from '../store/records.js';
import type { Store } from '../store/store.js';
import { Allowances } from './allowances.js';
import { Modes } from './modes.js';
import { Promotion } from './promotion.js';
import { namingOf, statesOf, tenantsTaggedBy } from './states.js';

export interface Timing extends Policy {
  intervalMs: number;
  /** How long a packet may stay in the fabric after its host has stopped tagging for a queue. */
  drainMs: number;
  /** How long a VM of a tenant with `vms: auto` keeps its place after it has stopped. */
  keepPlaceMs: number;
  /** For one switch, in a second. */
  switchWrites: number;
}

/** Confirmations arrive in bursts, and one step can answer them all. */
const GATHER_MS = 2;
/** A longer step is followed by a rest of twice its length, or a large fabric's steps would crowd out its messages. */
const LONG_STEP_MS = 20;

/** How often to look whether a switch that holds up a host has run out of time. */
const BARRIER_MS = 250;

/** After a start or a reload, agents need this long to connect and report. */
export const SETTLING_MS = 3000;

export type ReportedCount = 'txBps' | 'rxBps' | 'outsideBps' | 'bestEffortBps' | 'attached';

interface Events {
  /** After the interval's round. */
  interval: [];
  ports: [device: Switch, down: string[]];
  /** After any change to the tenants or to what is in service. */
  change: [changes: Change[]];
  /** The VMs that hosts report for these tenants have changed. */
  inventory: [tenants: string[]];
  /** Bandwidth that was kept from sale may be free again. */
  freed: [];
  step: [step: Step];
  report: [report: Report];
}

export class Control extends EventEmitter<Events> {
  readonly inventory: Inventory;
  readonly pinning: Pinning;
  readonly coverage: Coverage;
  /** Each tenant's score in the last round of an interval. */
  scores = new Map<Tenant, number>();
  readonly ledger: Ledger;
  readonly leases: Leases;
  readonly peers: Peers;
  readonly publisher: Publisher;
  readonly remnants: Remnants;
  readonly modes: Modes;
  /** In the order of admission. */
  readonly tenants = new Map<string, Tenant>();
  problems: string[] = [];
  readonly #states: States;
  readonly #promotion: Promotion | undefined;
  readonly #rateMaps: RateMaps;
  readonly #sharedKey: SharedKey;
  readonly #grown = new Set<Link>();
  /** Tenants that the last round left alone. When their tree is heard from, they need not wait for the interval. */
  #frozen: Tenant[] = [];
  /** Those that were idle when they were last demoted. */
  readonly #idleLeases = new WeakSet<Lease>();
  #settledMs = 0;
  #isHeld = false;
  #isRoundDue = false;
  #isLookDue = false;
  #promotionDue = false;
  /** Lending on demand takes at most a tenth of the allocator's time. */
  #lendAfterMs = 0;
  #timer: NodeJS.Timeout | undefined;
  #dueMs = Infinity;
  #restUntilMs = 0;
  #stopTicking: (() => void) | undefined;

  constructor(
    readonly fabric: Fabric,
    readonly timing: Timing,
    readonly store: Store,
    private readonly wiring: Wiring,
  ) {
    super();
    this.inventory = new Inventory(fabric, store);
    this.modes = new Modes(fabric, store.contents.modes);
    this.ledger = new Ledger(fabric);
    this.leases = new Leases(this.ledger);
    this.pinning = new Pinning(this.ledger, this.inventory, {
      unpinnedAt: (device) => this.peers.switch(device).unpinned,
      tunnelsAt: (host) => this.peers.host(host).report?.tunnels === true,
    });
    this.coverage = new Coverage(this.ledger, this.inventory, this.pinning);
    this.coverage.review();
    const onProgress = () => this.#wakeAt(performance.now() + GATHER_MS);
    this.peers = new Peers(
      this.ledger,
      store,
      wiring,
      {
        onProgress,
        onReport: this.#hear.bind(this),
        onPorts: (device, down) => this.emit('ports', device, down),
        onUnpinned: ({ ports }) => this.#reviewCovers(ports.flatMap(({ link }) => this.ledger.tenantsOn(link))),
      },
      timing.switchWrites,
    );
    this.publisher = new Publisher(this.ledger, this.peers);
    this.remnants = new Remnants(this.ledger, this.inventory, this.peers, this.publisher, store.contents.remnants);
    const { secret = randomBytes(32).toString('hex') } = store.contents;
    store.stage({ secret });
    this.#sharedKey = new SharedKey(fabric, store);
    this.#sharedKey.review(wiring.enrolledKeys?.());
    const { intervalMs, probing } = timing;
    const onDemand = timing.promotion === 'on-demand';
    const states = statesOf(
      this.ledger,
      this.leases,
      { intervalMs, probing, onDemand },
      (tenant, host) => this.inventory.addressesOf(tenant.spec, host),
      (port) => this.remnants.sharedBpsAt(port),
      new Allowances(this.ledger, ({ hosts }) => this.publisher.touch(hosts.keys())),
    );
    const secrets = {
      key: secret,
      shared: this.#sharedKey,
      pairwise: wiring.authenticated ?? false,
      identityOf: ({ name }: Host) => `${name}:${wiring.enrolledKeys?.()?.get(name) ?? ''}`,
    };
    this.#rateMaps = new RateMaps(this.ledger, this.inventory, this.modes, secrets, {
      isLimited: (tenant) => tagOf(fabric, tenant, taggedBinding(this.leases.of(tenant))).queue === 'shared',
      isCapping: probing === 'off',
    });
    this.#states = this.modes.applyTo({
      ...states,
      ofHost: (host) => {
        const desire = this.#rateMaps.addTo(this.coverage.addTo(states.ofHost(host), host), host);
        return { ...desire, ...namingOf(this.#tenantsNamedOn(host)) };
      },
    });
    this.#promotion = onDemand ? new Promotion(this.leases, this.peers, intervalMs) : undefined;
  }

  start(): void {
    const { intervalMs } = this.timing;
    this.publisher.touch(nodesOf(this.fabric.links));
    this.#stopTicking = onEachInterval(intervalMs, Math.min(500, intervalMs / 4), () => {
      const startMs = performance.now();
      this.#isLookDue = true;
      this.bind();
      if (performance.now() - startMs < SLICE_MS) this.#lookIfDue();
      else setTimeout(() => this.#lookIfDue(), GATHER_MS);
    });
    this.bind();
    this.peers.start();
    this.#settledMs = performance.now() + SETTLING_MS;
  }

  /** At first all hosts seem silent. This waits until those that have agents have answered, or have had time to. */
  async rollCall(): Promise<void> {
    const leftMs = this.#settledMs - performance.now();
    if (leftMs <= 0) return;
    const known = [...hostsAndGatewaysOf(this.fabric)].filter((host) => this.inventory.hasHeard(host));
    const isPresent = (host: Host) => this.ledger.isCutOff(host) || this.peers.host(host).responsive(performance.now());
    await poll(leftMs, () => !this.#stopTicking || known.every(isPresent), 20);
  }

  stop(): void {
    this.#stopTicking?.();
    this.#stopTicking = undefined;
    clearTimeout(this.#timer);
    this.peers.stop();
  }

  /** Notes that a tenant has come, gone or changed. Call `bindAfter` next. */
  touch(tenant: Tenant): void {
    this.publisher.touchTenant(tenant);
    this.publisher.touch(this.inventory.hostsOf(tenant.spec.name));
    this.#rateMaps.touch(tenant);
    for (const link of tenant.links.keys()) this.#grown.add(link);
  }

  /** Pins follow what is in service. */
  touchSwitches(): void {
    this.publisher.touch(this.fabric.switches.values());
  }

  /** Before anything is placed: tells the ledger which hosts are silent, and what they or slow links keep from sale. */
  reviewCaveats(): void {
    const { ledger, remnants, peers } = this;
    const nowMs = performance.now();
    let silent: Set<Host> | undefined;
    ledger.avoided = () =>
      (silent ??= new Set([...this.fabric.hosts.values()].filter((host) => !peers.host(host).responsive(nowMs))));
    ledger.caveats.clear();
    withholdLostSpeed(ledger);
    for (const remnant of remnants) remnants.withhold(remnant, nowMs);
  }

  /** Once a host has been revoked, the others get keys that it never had. */
  reviewKeys(): void {
    if (this.#sharedKey.review(this.wiring.enrolledKeys?.())) this.publisher.touch(hostsAndGatewaysOf(this.fabric));
    this.flush();
  }

  /** Soon stores what has been staged. */
  flush(): void {
    this.#wakeAt(performance.now() + GATHER_MS);
  }

  usageFactorOf(tenant: Tenant, nowMs: number): number {
    return usageFactor(this.fabric, tenant, (host) => this.peers.host(host).usageOf(tenant.spec.name, nowMs));
  }

  /** Over the tenant's hosts. */
  reportedTotalOf({ hosts, spec }: Tenant, key: ReportedCount, nowMs: number): number {
    return [...hosts.keys()].reduce(
      (sum, host) => sum + (this.peers.host(host).usageOf(spec.name, nowMs)?.[key] ?? 0),
      0,
    );
  }

  get isHeld(): boolean {
    return this.#isHeld;
  }

  /** Until `release`, the ledger may have changes that are not stored, so nothing is decided or told. */
  hold(): void {
    // Changes that follow each other closely must not put these off for ever.
    if (this.#isRoundDue) this.bind();
    if (this.publisher.hasWork && this.#stopTicking) this.#advance();
    this.#lookIfDue();
    this.#isHeld = true;
  }

  release(): void {
    this.#isHeld = false;
    if (this.#isLookDue) setTimeout(() => this.#lookIfDue(), GATHER_MS);
    this.flush();
  }

  /** Binds now, unless the work that began then has already taken long. */
  bindAfter(startMs: number): void {
    const nowMs = performance.now();
    if (nowMs - startMs < SLICE_MS) return this.bind();
    this.#isRoundDue = true;
    this.flush();
  }

  bind(): void {
    const nowMs = performance.now();
    this.#isRoundDue = this.#isHeld;
    if (this.#isHeld) return;
    this.scores = new Map();
    this.#round(nowMs, (tenant) => {
      const usage = this.usageFactorOf(tenant, nowMs);
      const value = this.#promotion?.scoreAtInterval(tenant, usage, nowMs) ?? score(tenant, usage);
      this.scores.set(tenant, value);
      return value;
    });
  }

  #hear(host: Host, report: Report, before: Report | undefined): void {
    const nowMs = performance.now();
    // Until it has this allocator's state, it gives the speed that another fabric file may have stated.
    if (report.generation?.epoch === this.store.epoch && noteSpeed(this.ledger, host, report.speedBps)) {
      this.emit('freed');
      this.publisher.touch(nodesOf(host.ports.map(({ link }) => link)));
      this.#wakeAt(nowMs + GATHER_MS);
    }
    if (report.tunnels !== before?.tunnels) this.#reviewCovers(this.ledger.tenantsAt(host));
    this.#takeStock(host, report, nowMs);
    if ((report.asking ?? before?.asking) !== undefined) {
      this.publisher.touch([host]);
      this.#wakeAt(nowMs + GATHER_MS);
    }
    this.emit('report', report);
    if (report.idle?.length) this.#lendSoon();
  }

  /** A host says that these limited tenants have a use for a queue of their own. */
  hearBusy(hostName: string, names: string[]): void {
    const host = findHostOrGateway(this.fabric, hostName);
    const busy = new Set(names);
    for (const tenant of host ? tenantsTaggedBy(this.ledger, host) : [])
      if (busy.has(tenant.spec.name)) this.#promotion?.want(tenant, performance.now());
    this.#lendSoon();
  }

  #lendSoon(): void {
    if (!this.#promotion) return;
    this.#promotionDue = true;
    this.#wakeAt(performance.now() + GATHER_MS);
  }

  #tenantsNamedOn(host: Host): TenantSpec[] {
    const { inventory, tenants } = this;
    const names = [...inventory.tenantsOn(host), ...(this.peers.host(host).report?.asking ?? [])];
    const named = names.flatMap((name) => tenants.get(inventory.nameOf(name)) ?? []);
    return [...new Set([...tenantsTaggedBy(this.ledger, host), ...named])].map(({ spec }) => spec);
  }

  /** Where these tenants' tags may go has changed. */
  #reviewCovers(tenants: readonly Tenant[]): void {
    for (const tenant of new Set(tenants)) {
      this.coverage.forget(tenant);
      this.publisher.touchTenant(tenant);
    }
    this.#wakeAt(performance.now() + GATHER_MS);
  }

  #takeStock(host: Host, { vms = [], own, address }: Report, nowMs: number): void {
    const news = this.inventory.hear(host, { vms, own, address });
    if (!news.tenants.length && !news.hosts.length) return;
    const named = news.tenants.flatMap((name) => this.tenants.get(name) ?? []);
    for (const tenant of [...named, ...news.hosts.flatMap((each) => tenantsTaggedBy(this.ledger, each))]) {
      this.publisher.touchTenant(tenant);
      this.#rateMaps.touch(tenant);
    }
    this.publisher.touch([host, ...this.coverage.review()]);
    this.#wakeAt(nowMs + GATHER_MS);
    if (news.tenants.length) this.emit('inventory', news.tenants);
  }

  /** Runs a round only if it can help. Asking hosts who is idle waits until the spare queues have not been enough. */
  #lend(demand: Promotion, nowMs: number): void {
    if (nowMs < this.#lendAfterMs) return this.#wakeAt(this.#lendAfterMs);
    this.#promotionDue = false;
    const rivals = () => demand.waiting(nowMs).flatMap((tenant) => demand.rivalsOf(tenant));
    const canHelp =
      demand.takeNewcomers().some((tenant) => demand.hasFreeQueues(tenant)) ||
      rivals().some((rival) => demand.isIdle(rival, nowMs));
    if (canHelp) {
      this.#round(nowMs, (tenant) => demand.scoreBetweenIntervals(tenant, nowMs));
      this.#lendAfterMs = nowMs + 10 * (performance.now() - nowMs);
    }
    demand.watch(rivals(), nowMs);
  }

  #round(nowMs: number, scoreOf: (tenant: Tenant) => number): void {
    // Switches that are released have no queues to lend.
    const tenants = this.modes.fabric === 'enforce' ? [...this.tenants.values()] : [];
    const input = this.leases.candidates(tenants, scoreOf, this.peers.silenceAt(nowMs));
    this.leases.aim(
      allocateQueues(this.ledger, { ...input, changed: this.#grown, keepsSpares: this.#promotion !== undefined }),
    );
    this.#frozen = input.candidates.filter(({ frozen }) => frozen).map(({ tenant }) => tenant);
    // A link that a frozen tenant kept from being repaired is looked at again.
    if (!this.#frozen.length) this.#grown.clear();
    if (performance.now() - nowMs < SLICE_MS || !this.#stopTicking) this.#advance();
    else this.flush();
  }

  #wakeAt(dueMs: number): void {
    if (dueMs >= this.#dueMs || !this.#stopTicking) return;
    clearTimeout(this.#timer);
    this.#dueMs = dueMs;
    this.#timer = setTimeout(
      () => {
        const nowMs = performance.now();
        this.#dueMs = Infinity;
        if (this.#isHeld) return;
        if (nowMs < this.#restUntilMs) return this.#wakeAt(this.#restUntilMs);
        if (this.#isRoundDue || this.#hasThawed(nowMs)) this.bind();
        else this.#advance();
        if (this.#promotion && this.#promotionDue) this.#lend(this.#promotion, nowMs);
        this.#rest(nowMs);
      },
      Math.max(0, dueMs - performance.now()),
    );
  }

  #lookIfDue(): void {
    if (!this.#isLookDue || this.#isHeld || !this.#stopTicking) return;
    this.#isLookDue = false;
    this.peers.checkSwitches();
    this.reviewKeys();
    this.emit('interval');
  }

  #hasThawed(nowMs: number): boolean {
    // While a large change is being told, this would take more time than the telling.
    if (!this.#frozen.length || this.publisher.isBacklogged) return false;
    const isSilent = this.peers.silenceAt(nowMs);
    return this.#frozen.some(({ links }) => !isSilent(links.keys()));
  }

  #rest(startMs: number): void {
    const tookMs = performance.now() - startMs;
    if (tookMs > LONG_STEP_MS) this.#restUntilMs = startMs + 2 * tookMs;
  }

  #advance(): void {
    const progress = {
      nowMs: performance.now(),
      // A queue that was idle has no backlog to wait for.
      drainMsOf: (lease: Lease) => this.timing.drainMs / (this.#idleLeases.has(lease) ? 4 : 1),
      confirmed: this.publisher.confirmed.bind(this.publisher),
    };
    let problems: string[] = [];
    try {
      for (let steps = this.leases.steps(progress); steps.length; steps = this.leases.steps(progress))
        this.#take(steps);
      this.store.flush();
    } catch (error) {
      problems = [`queues stay as they are: ${messageOf(error)}`];
    }
    this.problems = logNewProblems(this.wiring.log, this.problems, problems);
    const ended = this.remnants.sweep();
    if (ended.length) this.emit('freed');
    for (const { tenant, links } of ended) {
      this.store.stage({ remnants: [[tenant, undefined]] });
      this.publisher.touch(nodesOf(links.keys()).filter(({ kind }) => kind === 'switch'));
    }
    this.publisher.touch(this.#rateMaps.review());
    // A step that changed nothing for those it waits on brings no confirmation.
    if (this.publisher.hasWork) this.#wakeAt(progress.nowMs + GATHER_MS);
    else if (!problems.length) this.#wakeAt(this.leases.nextDrainMs());
    this.publisher.publish(this.#states);
    if (this.publisher.hasWork) this.#wakeAt(progress.nowMs + GATHER_MS);
    if (this.publisher.isWaiting) this.#wakeAt(progress.nowMs + BARRIER_MS);
  }

  #take(steps: Step[]): void {
    this.store.write({
      leases: steps.map(({ lease, phase }) => [
        lease.id,
        phase === 'ended' ? undefined : leaseRecord({ ...lease, phase }),
      ]),
    });
    for (const { lease, phase } of steps) {
      if (phase === 'demoting' && lease.tenant && this.#promotion?.isIdle(lease.tenant, performance.now()))
        this.#idleLeases.add(lease);
      else this.#idleLeases.delete(lease);
    }
    this.leases.take(steps, this.publisher.nextGeneration);
    for (const { lease, phase } of steps) {
      this.publisher.touch(nodesOf([...lease.binding.queues.keys(), ...(lease.tenant?.links.keys() ?? [])]));
      if (lease.tenant) this.#rateMaps.touch(lease.tenant);
      if (phase === 'demoting' && lease.tenant) this.publisher.awaitWeights(lease.tenant);
      if (phase === 'dedicated' && lease.tenant) this.#promotion?.promoted(lease.tenant, performance.now());
      const level = phase === 'dedicated' || phase === 'demoting' ? 'info' : 'debug';
      this.wiring.log[level]({ tenant: lease.tenant?.spec.name, dscp: lease.binding.dscp }, phase);
      this.emit('step', { lease, phase });
    }
  }
}
