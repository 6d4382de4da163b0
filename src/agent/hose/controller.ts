/**
 * agent/hose/ keeps tenants in the shared queue from taking each other's guarantees.
 *
 * Holds shared tenants to the hose model. It sleeps until the kernel says that a limited VM is busy, or another host
 * asks. Then, at each tick, it reads the pairs, trades notes with the tenants' other hosts, and sets the lanes.
 */
import { messageOf } from '../../model/errors.js';
import { MIN_RATE_BPS } from '../../model/rate.js';
import { slackMsAt, TICK_MS, type FeedbackChannel, type Note } from '../../protocol/feedback.js';
import type { HostState } from '../../protocol/messages.js';
import type { Serial } from '../../system/serial.js';
import { favourSpeed } from '../../system/small-heap.js';
import { onEachInterval } from '../../system/time.js';
import { linksOf, totalSpeedOf, type Datapath, type Installed } from '../datapath/datapath.js';
import type { VmLanes, VmPairs } from '../datapath/lanes.js';
import { BEST_EFFORT } from '../datapath/steering.js';
import { Arbitrations } from '../fifo/arbitration.js';
import { Arrivals } from '../fifo/arrivals.js';
import { borrowersOf, claimsOf, ratesFrom, Uptake, type Borrower } from '../fifo/claims.js';
import type { Prober } from '../probes/prober.js';
import { ownersOf } from '../steering/names.js';
import { Coasting } from './coasting.js';
import { Excess } from './excess.js';
import { Headroom } from './headroom.js';
import { rolesOf, type Role } from './keepers.js';
import type { LaneKeeper } from './lane-keeper.js';
import { Pace, tickAt } from './pace.js';
import type { Lane } from './pair.js';
import type { Span } from './progress.js';
import { Receiver } from './receiver.js';

/** Slow ticks are spaced out to a fifth of the agent's time, but not so far that its peers would miss it. */
const LONGEST_GAP_MS = 80;
/** With the agent dead or stuck for this long, its lanes hold nothing back. */
const LEASE_MS = 500;
/** Ceilings lapse once the allocator has not said for this long that they stand. */
const CEILING_LIFE_MS = 1000;
/** The kernel wakes the agent once, so the first few ticks must not go back to sleep. */
const LEAST_AWAKE_MS = 200;
/** A new pair is answered and given its lane ahead of the tick, but not more often than this. */
const HURRY_GAP_MS = 20;
const MANY_PAIRS = 32;

/** What one tick has decided so far. */
interface Round {
  read: Span;
  asks: Map<string, Note['asks']>;
  /** Lanes whose excess is marked. */
  marked: Lane[];
  borrowers: Borrower[];
  /** The VMs that they belong to. */
  crossingFifo: VmLanes[];
}

export class HoseController {
  #failure: string | undefined;
  readonly #receiver = new Receiver();
  readonly #headroom = new Headroom();
  readonly #excess: Excess;
  readonly #coasting: Coasting;
  readonly #pace: Pace;
  readonly #uptake = new Uptake();
  readonly #arrivals = new Arrivals();
  readonly #arbitrations: Arbitrations;
  readonly #senders = new Map<number, LaneKeeper & { kind: Role['kind'] }>();
  /** As of the last tick. Two tenants may use the same addresses, and so the same id. */
  #sendersByPair = new Map<number, LaneKeeper[]>();
  #roles = new Map<number, Role>();
  /** By ifindex. Outside traffic that may yet be lent a queue has only its excess marked until then. */
  #tenantsWithoutRoles = new Map<number, string>();
  #state: HostState | undefined;
  #link = { speedBps: 0, inUseBps: 0, framingBytes: 0 };
  #stopTicking: (() => void) | undefined;
  #tickQueued = false;
  #hasNews = false;
  #isHurried = false;
  #hurriedMs = -Infinity;
  #wokenMs = 0;
  #restUntilMs = 0;
  #ceilingsUntilMs = 0;

  /** Ticks run among `jobs`, so none overlaps another change to the datapath. */
  constructor(
    host: string,
    private readonly datapath: Datapath,
    private readonly channel: FeedbackChannel,
    prober: Prober,
    private readonly jobs: Serial,
    private readonly onTick: (tenants: { heldBack: string[]; busy: string[] }) => void,
  ) {
    this.#excess = new Excess(prober);
    this.#pace = new Pace(channel);
    this.#coasting = new Coasting(datapath, channel);
    this.#arbitrations = new Arbitrations(host, channel);
    channel.listen((from, note) => this.#hear(from, note));
  }

  get problem(): string | undefined {
    return this.#failure ?? this.#arbitrations.problem;
  }

  /** `inUseBps` is the speed of the host's links that are in use, which a bond's standby is not. */
  configure(state: HostState, installed: Installed, vmNames: ReadonlyMap<string, string>, inUseBps: number): void {
    const settings = installed.host?.settings;
    const isChanged = this.#state !== state;
    this.#state = state;
    this.#link = {
      speedBps: settings ? totalSpeedOf(settings) : state.uplink.speedBps,
      inUseBps,
      framingBytes: (settings && linksOf(settings)[0]?.framingBytes) ?? 0,
    };
    this.#roles = rolesOf(state, installed, this.#link.speedBps, vmNames);
    this.#arbitrations.configure(state.fifo);
    const ownerOf = ownersOf(state);
    this.#tenantsWithoutRoles = new Map(
      installed.vms.flatMap(({ ifindex, tenant }) => (this.#roles.has(ifindex) ? [] : [[ifindex, ownerOf(tenant)]])),
    );
    if (isChanged) this.renewCeilings();
    if (isChanged && this.#pace.isSlowed) this.#hurry();
  }

  /** The allocator has said that the ceilings in its state still stand. */
  renewCeilings(): void {
    this.#ceilingsUntilMs = performance.now() + CEILING_LIFE_MS;
  }

  /** The hosts that a limited tenant is sending to. */
  destinationsOf(tenant: string): string[] {
    return [...this.#senders.values()].flatMap((sender) => (sender.terms.tenant === tenant ? sender.destinations : []));
  }

  stop(): void {
    this.#roles.clear();
    this.#state = undefined;
    this.#arbitrations.configure(undefined);
    this.#sleep();
  }

  /** The kernel says that a VM has got busy. */
  wake(): void {
    if (this.#pace.isSlowed) this.#hurry();
    this.#stayAwake();
  }

  #stayAwake(): void {
    this.#wokenMs = performance.now();
    if (this.#stopTicking || !this.#state) return;
    // Hosts tick together, so that a receiver counts at about the moment that its sender does.
    this.#stopTicking = onEachInterval(TICK_MS, 0, () => {
      if (this.#tickQueued) {
        if (this.#coasting.standIn()) this.#arbitrations.repeat();
      } else if (this.#hasNews || this.#pace.isDue(tickAt(Date.now()))) {
        this.#queueTick();
      }
    });
    this.#queueTick();
  }

  #sleep(): void {
    this.#stopTicking?.();
    this.#stopTicking = undefined;
    this.#senders.clear();
    this.#sendersByPair.clear();
  }

  /** Where no queue can be lent, lanes are the only way to borrow, and a tenant that wakes waits for them. */
  get #borrowsByLanes(): boolean {
    return Boolean(this.#state?.fifo ?? this.#state?.tenants.some(({ excessDscp }) => excessDscp));
  }

  /** News is seen to at the next tick, however slow the pace. */
  #hurry(): void {
    const nowMs = performance.now();
    this.#hasNews = true;
    if (!this.#borrowsByLanes || nowMs - this.#hurriedMs < HURRY_GAP_MS) return;
    this.#hurriedMs = nowMs;
    this.#isHurried = true;
    this.#queueTick();
  }

  #queueTick(): void {
    if (this.#tickQueued || !this.#state || (!this.#isHurried && performance.now() < this.#restUntilMs)) return;
    this.#tickQueued = true;
    this.#isHurried = false;
    this.#hasNews = false;
    void this.jobs.run(async () => {
      const startMs = performance.now();
      let waitedMs = 0;
      try {
        waitedMs = await this.#tick();
        this.#failure = undefined;
      } catch (error) {
        this.#failure = `shared VMs are not held back: ${messageOf(error)}`;
      }
      this.#tickQueued = false;
      this.#restUntilMs = startMs + Math.min(LONGEST_GAP_MS, 5 * (performance.now() - startMs - waitedMs));
      if (this.#isHurried) this.#queueTick();
    });
  }

  #hear(host: string, { asks, grants, read, arbitration }: Note): void {
    const nowMs = performance.now();
    const everyMs = this.channel.everyMsWith(host);
    const slackMs = slackMsAt(everyMs);
    let isNews = everyMs < this.#pace.everyMs;
    for (const [tenant, pair, bps, packets, marks] of grants) {
      const grant = { host, bps, slackMs, arrivals: { fromMs: read.fromMs, toMs: read.toMs, packets, marks } };
      for (const sender of this.#sendersByPair.get(pair) ?? [])
        if (sender.terms.tenant === tenant && sender.hear(pair, grant, nowMs)) isNews = true;
    }
    if (this.#receiver.hear(host, asks, nowMs, slackMs)) {
      this.#coasting.forget(host);
      isNews ||= this.#stopTicking !== undefined;
    }
    if (asks.length) this.#stayAwake();
    if (isNews) this.#hurry();
    if (arbitration) this.#arbitrations.hear(host, arbitration);
  }

  /** Resolves with how long it waited for an arbiter. */
  async #tick(): Promise<number> {
    const fromMs = performance.now();
    const tick = tickAt(Date.now());
    const vms = await this.datapath.readPairs();
    const round: Round = {
      read: { fromMs, toMs: performance.now() },
      asks: new Map(),
      marked: [],
      borrowers: [],
      crossingFifo: [],
    };
    const nowMs = round.read.toMs;
    await this.#watchArrivals(vms, nowMs);
    const lanes = vms.flatMap((vm) => this.#steer(vm, round) ?? []);
    this.#tradeNotes(this.#notesOf(vms, round), tick);
    for (const vm of lanes) vm.leaseMs &&= LEASE_MS + 1.5 * slackMsAt(this.#pace.everyMs);

    for (const ifindex of this.#senders.keys()) if (!this.#roles.has(ifindex)) this.#senders.delete(ifindex);
    this.#indexSenders();
    // A tenant that crosses a static or fifo switch has no queue to ask for.
    const hopeful = [...this.#senders.values()].filter(({ terms }) => !terms.excessDscp && !terms.crossesFifo);
    const tenantsWhere = (holds: (sender: LaneKeeper) => boolean) =>
      hopeful.filter(holds).map(({ terms }) => terms.tenant);
    const waiting = vms.flatMap(({ ifindex, backlogged }) =>
      backlogged ? (this.#tenantsWithoutRoles.get(ifindex) ?? []) : [],
    );
    this.onTick({
      heldBack: [...tenantsWhere(({ heldBack }) => heldBack), ...waiting],
      busy: [...tenantsWhere((sender) => sender.isContending(nowMs)), ...waiting],
    });

    if (vms.reduce((sum, vm) => sum + vm.lanes.length + vm.receiving.length, 0) > MANY_PAIRS) favourSpeed();
    const needed = lanes.length || waiting.length || this.#receiver.isAsked;
    if (!needed && nowMs - this.#wokenMs > LEAST_AWAKE_MS) this.#sleep();
    const { speedBps, inUseBps } = this.#link;
    this.#excess.step(round.marked, lanes.find(({ excessDscp }) => excessDscp)?.excessDscp ?? 0, inUseBps, nowMs);
    for (const lane of round.marked)
      lane.linkShare = Math.min(1, (this.#excess.multipleOf(lane) * lane.guaranteeBps) / speedBps);
    const askedMs = performance.now();
    if (this.#state?.fifo) await this.#borrow(round);
    const waitedMs = performance.now() - askedMs;
    if (lanes.length) await this.datapath.setLanes(lanes, this.#state?.probing ?? 'off');
    return waitedMs;
  }

  #tradeNotes(notes: Map<string, Note>, tick: number): void {
    const pairs = [...notes.values()].reduce((sum, { asks, grants }) => sum + asks.length + grants.length, 0);
    this.#pace.follow(this.#borrowsByLanes ? 0 : pairs, [...notes.keys()], tick);
    this.#pace.send(notes, tick);
    this.#coasting.remember(notes, this.#pace.everyMs);
  }

  #indexSenders(): void {
    this.#sendersByPair = new Map();
    for (const sender of this.#senders.values()) {
      for (const pair of sender.pairIds)
        if (!this.#sendersByPair.get(pair)?.push(sender)) this.#sendersByPair.set(pair, [sender]);
    }
  }

  async #watchArrivals(vms: VmPairs[], nowMs: number): Promise<void> {
    const state = this.#state;
    if (state?.fifo && this.#arrivals.isDue(nowMs)) {
      const received = vms.flatMap(({ receiving }) => receiving);
      const isClaimed = (pair: number) => this.#receiver.isClaimed(pair);
      await this.#arrivals.sample(state, await this.datapath.readVms(), received, isClaimed, nowMs);
    }
    const isUnmarked = ({ kind, terms }: Role) => kind === 'hose' && !terms.excessDscp;
    if (this.#receiver.isAsked && state?.probing === 'conservative' && [...this.#roles.values()].some(isUnmarked)) {
      const tenants = (await this.datapath.readVms()).filter(({ tenant }) => tenant !== BEST_EFFORT);
      this.#headroom.sample(tenants, this.#link.inUseBps, performance.now());
    }
  }

  #notesOf(vms: VmPairs[], { read, asks }: Round): Map<string, Note> {
    const receivers = vms.flatMap(({ ifindex, receiving }) => {
      const role = this.#roles.get(ifindex);
      return role?.kind === 'hose' ? [{ terms: role.terms, receiving }] : [];
    });
    // Best effort has no hose to divide. Its senders only want to know where their pairs end.
    const anyone = { terms: { tenant: BEST_EFFORT, inBps: 0 }, receiving: vms.flatMap(({ receiving }) => receiving) };
    const grants = this.#receiver.answer(
      [...receivers, ...(this.#state?.fifo ? [anyone] : [])],
      this.#headroom.breaches,
      read.toMs,
    );
    const notes = new Map<string, Note>();
    for (const host of [...asks.keys(), ...grants.keys()])
      notes.set(host, { read, asks: asks.get(host) ?? [], grants: grants.get(host) ?? [] });
    return notes;
  }

  /** Gives each lane that crosses a fifo switch its part of the arbiter's budgets. Without an arbiter, none is held back. */
  async #borrow({ borrowers, crossingFifo }: Round): Promise<void> {
    const { speedBps, framingBytes } = this.#link;
    this.#uptake.observe(borrowers);
    const sending = claimsOf(borrowers, framingBytes, this.#uptake.share);
    const budgets = await this.#arbitrations.claim({ sending, ...this.#arrivals.latest });
    if (!budgets) {
      for (const vm of crossingFifo) vm.leaseMs = 0;
      return;
    }
    const rateOf = ratesFrom(sending, budgets, speedBps, framingBytes);
    for (const borrower of borrowers) {
      const { lane, isBestEffort } = borrower;
      const bps = rateOf(borrower);
      if (isBestEffort) lane.guaranteeBps = Math.max(MIN_RATE_BPS, bps ?? speedBps);
      else if (lane.linkShare) lane.linkShare = Math.min(lane.linkShare, (bps ?? 0) / speedBps);
      this.#uptake.promise(lane, Math.max(lane.guaranteeBps, (lane.linkShare ?? 0) * speedBps));
    }
  }

  /** Adds its questions and claims to the round. Undefined for a VM that has no lanes and needs none. */
  #steer(vm: VmPairs, { read, asks, marked, borrowers, crossingFifo }: Round): VmLanes | undefined {
    const { ifindex } = vm;
    const role = this.#roles.get(ifindex);
    const known = this.#senders.get(ifindex);
    const isSame = known?.kind === role?.kind && known?.terms.tenant === role?.terms.tenant;
    const sender = role && Object.assign(known && isSame ? known : role.make(), { terms: role.terms, kind: role.kind });
    if (sender) this.#senders.set(ifindex, sender);
    sender?.observe(vm, read);
    if (!sender?.isBusy(read.toMs)) {
      // A promoted tenant's lanes drain before they go.
      return vm.lanes.length && !vm.lanes.some(({ backlogged }) => backlogged)
        ? { ifindex, leaseMs: 0, lanes: [] }
        : undefined;
    }

    const { tenant, hosts, excessDscp, crossesFifo } = sender.terms;
    const { lanes, leased, ...decision } = sender.decide(read, (host) => this.channel.isSilent(host, read.toMs));
    for (const { host: only, pair, wantBps } of decision.asks) {
      for (const host of only ? [only] : hosts) {
        if (!asks.get(host)?.push([tenant, pair, wantBps])) asks.set(host, [[tenant, pair, wantBps]]);
      }
    }
    if (excessDscp) marked.push(...lanes);
    if (read.toMs > this.#ceilingsUntilMs) for (const lane of lanes) lane.ceiling = undefined;
    const steered = { ifindex, leaseMs: leased ? LEASE_MS : 0, lanes, excessDscp };
    if (crossesFifo) {
      borrowers.push(...borrowersOf(lanes, sender.kind === 'best-effort'));
      crossingFifo.push(steered);
    }
    return steered;
  }
}
