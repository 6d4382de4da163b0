/**
 * agent/hose/ keeps tenants in the shared queue from taking each other's guarantees.
 *
 * Holds shared tenants to the hose model. It sleeps until the kernel says that a limited VM is busy, or another host
 * asks. Then, at each tick, it reads the pairs, trades notes with the tenants' other hosts, and sets the lanes.
 */
import { messageOf } from '../../model/errors.js';
import type { FeedbackChannel, Note } from '../../protocol/feedback.js';
import type { HostState } from '../../protocol/messages.js';
import type { Serial } from '../../system/serial.js';
import { onEachInterval } from '../../system/time.js';
import type { Datapath, VmSettings } from '../datapath/datapath.js';
import type { VmLanes, VmPairs } from '../datapath/lanes.js';
import { ownersOf } from '../steering/names.js';
import { ownGuaranteeOf } from '../vm-guarantees.js';
import { Headroom } from './headroom.js';
import type { Span } from './progress.js';
import { Receiver } from './receiver.js';
import { Sender } from './sender.js';
import { hoseTermsOf, type HoseTerms } from './terms.js';

const TICK_MS = 40;
/** Slow ticks are spaced out to a fifth of the agent's time, but not so far that its peers would miss it. */
const LONGEST_GAP_MS = 80;
/** With the agent dead or stuck for this long, each VM is held to its guarantee as a whole. */
const LEASE_MS = 500;
/** The kernel wakes the agent once, so the first few ticks must not go back to sleep. */
const LEAST_AWAKE_MS = 200;

export class HoseController {
  problem: string | undefined;
  readonly #receiver = new Receiver();
  readonly #headroom = new Headroom();
  readonly #senders = new Map<number, Sender>();
  #terms = new Map<number, HoseTerms>();
  /** By ifindex. Outside traffic is held to a fixed rate, since no receiver's host can answer for it. */
  #tenantsWithoutTerms = new Map<number, string>();
  #state: HostState | undefined;
  #stopTicking: (() => void) | undefined;
  #tickQueued = false;
  #wokenMs = 0;
  #restUntilMs = 0;

  /** Ticks run among `jobs`, so none overlaps another change to the datapath. */
  constructor(
    private readonly datapath: Datapath,
    private readonly channel: FeedbackChannel,
    private readonly jobs: Serial,
    private readonly onTick: (tenants: { heldBack: string[]; busy: string[] }) => void,
  ) {
    channel.listen((host, note) => this.#hear(host, note));
  }

  configure(state: HostState, vms: VmSettings[], vmNames: ReadonlyMap<string, string> = new Map()): void {
    const limited = new Map(
      state.tenants.filter((tenant) => tenant.limited && tenant.peers).map((tenant) => [tenant.name, tenant]),
    );
    this.#state = state;
    this.#terms = new Map(
      vms.flatMap((vm) => {
        const { ifindex, tenant: name } = vm;
        const tenant = limited.get(name);
        return tenant ? [[ifindex, hoseTermsOf(state, tenant, ownGuaranteeOf(state, vmNames, vm))]] : [];
      }),
    );
    const ownerOf = ownersOf(state);
    this.#tenantsWithoutTerms = new Map(
      vms.flatMap(({ ifindex, tenant }) => (this.#terms.has(ifindex) ? [] : [[ifindex, ownerOf(tenant)]])),
    );
  }

  stop(): void {
    this.#terms.clear();
    this.#state = undefined;
    this.#sleep();
  }

  wake(): void {
    this.#wokenMs = performance.now();
    if (this.#stopTicking || !this.#state) return;
    // Hosts tick together, so that a receiver counts at about the moment that its sender does.
    this.#stopTicking = onEachInterval(TICK_MS, 0, () => this.#queueTick());
    this.#queueTick();
  }

  #sleep(): void {
    this.#stopTicking?.();
    this.#stopTicking = undefined;
    this.#senders.clear();
  }

  #queueTick(): void {
    if (this.#tickQueued || performance.now() < this.#restUntilMs) return;
    this.#tickQueued = true;
    void this.jobs.run(async () => {
      const startMs = performance.now();
      this.problem = await this.#tick().then(
        () => undefined,
        (error: unknown) => `shared VMs are held only to their own guarantee: ${messageOf(error)}`,
      );
      this.#tickQueued = false;
      this.#restUntilMs = startMs + Math.min(LONGEST_GAP_MS, 5 * (performance.now() - startMs));
    });
  }

  #hear(host: string, { asks, grants, read }: Note): void {
    const nowMs = performance.now();
    for (const [tenant, pair, bps, packets, marks] of grants) {
      const grant = { host, bps, arrivals: { ...read, packets, marks } };
      for (const sender of this.#senders.values()) if (sender.terms.tenant === tenant) sender.hear(pair, grant, nowMs);
    }
    this.#receiver.hear(host, asks, nowMs);
    if (asks.length) this.wake();
  }

  async #tick(): Promise<void> {
    const fromMs = performance.now();
    const vms = await this.datapath.readPairs();
    const read = { fromMs, toMs: performance.now() };
    if (this.#receiver.isAsked && this.#state?.probing === 'conservative') {
      this.#headroom.sample(await this.datapath.readVms(), this.#state.uplink.speedBps, performance.now());
    }
    const asks = new Map<string, Note['asks']>();
    const lanes = vms.flatMap((vm) => this.#steer(vm, read, asks) ?? []);
    const receivers = vms.flatMap(({ ifindex, receiving }) => {
      const terms = this.#terms.get(ifindex);
      return terms ? [{ terms, receiving }] : [];
    });
    const grants = this.#receiver.answer(receivers, this.#headroom.breaches, read.toMs);
    for (const host of new Set([...asks.keys(), ...grants.keys()])) {
      this.channel.send(host, { read, asks: asks.get(host) ?? [], grants: grants.get(host) ?? [] });
    }
    for (const ifindex of this.#senders.keys()) if (!this.#terms.has(ifindex)) this.#senders.delete(ifindex);
    const tenantsWhere = (holds: (sender: Sender) => boolean) =>
      [...this.#senders.values()].filter(holds).map(({ terms }) => terms.tenant);
    const busy = tenantsWhere((sender) => sender.isContending(read.toMs));
    const waiting = vms.flatMap(({ ifindex, backlogged }) =>
      backlogged ? (this.#tenantsWithoutTerms.get(ifindex) ?? []) : [],
    );
    this.onTick({ heldBack: [...tenantsWhere(({ heldBack }) => heldBack), ...waiting], busy: [...busy, ...waiting] });

    const needed =
      lanes.length ||
      waiting.length ||
      this.#receiver.isAsked ||
      tenantsWhere((sender) => sender.isBusy(read.toMs)).length;
    if (!needed && read.toMs - this.#wokenMs > LEAST_AWAKE_MS) this.#sleep();
    if (lanes.length) await this.datapath.setLanes(lanes, this.#state?.probing ?? 'off');
  }

  /** Adds its questions to `asks`. Undefined for a VM that has no lanes and needs none. */
  #steer(vm: VmPairs, read: Span, asks: Map<string, Note['asks']>): VmLanes | undefined {
    const { ifindex } = vm;
    const terms = this.#terms.get(ifindex);
    const known = this.#senders.get(ifindex);
    const sender =
      terms && (known?.terms.tenant === terms.tenant ? Object.assign(known, { terms }) : new Sender(terms));
    if (sender) this.#senders.set(ifindex, sender);
    sender?.observe(vm, read);
    if (!sender?.isBusy(read.toMs)) {
      // A promoted tenant's lanes drain before they go.
      return vm.lanes.length && !vm.lanes.some(({ backlogged }) => backlogged)
        ? { ifindex, leaseMs: 0, lanes: [] }
        : undefined;
    }

    const { tenant, hosts } = sender.terms;
    const decision = sender.decide(read, (host) => this.channel.isSilent(host, read.toMs));
    for (const { host: only, pair, wantBps } of decision.asks) {
      for (const host of only ? [only] : hosts) {
        if (!asks.get(host)?.push([tenant, pair, wantBps])) asks.set(host, [[tenant, pair, wantBps]]);
      }
    }
    return { ifindex, leaseMs: decision.leased ? LEASE_MS : 0, lanes: decision.lanes };
  }
}
