/**
 * allocator/control/ decides, at each interval and between them, what every host and switch should have.
 *
 * The control loop of one fabric. In each of its steps it lends queues, stores the leases that can move on, and tells the
 * hosts and switches whose state may have changed.
 */
import { Leases, type Step } from '../../binding/leases.js';
import { messageOf } from '../../model/errors.js';
import { findHostOrGateway, hostsAndGatewaysOf, nodesOf, switchesOf } from '../../model/fabric.js';
import type { Host, Link, Switch } from '../../model/fabric.js';
import { namesOf, type Tenant } from '../../model/tenant.js';
import type { Report } from '../../protocol/messages.js';
import { logNewProblems, type Logger } from '../../system/log.js';
import { Chore, inSlices, mapInSlices, pauseIfDue } from '../../system/time.js';
import { Inventory } from '../peers/inventory.js';
import { Peers, type Wiring } from '../peers/peers.js';
import { Publisher } from '../peers/publisher.js';
import { Remnants } from '../peers/remnants.js';
import { noteSpeed } from '../peers/speeds.js';
import { Secrets } from '../rates/keys.js';
import { Crossings } from '../rates/ports.js';
import { States } from '../states/states.js';
import { tenantsTaggedBy } from '../states/terms.js';
import type { Changes } from '../store/contents.js';
import { leaseRecord } from '../store/records.js';
import type { Store } from '../store/store.js';
import { Lending } from './lending.js';
import type { Situation, Timing } from './situation.js';
import type { Snapshot } from './snapshot.js';
import { Writer, WriterClosed, type Turn } from './writer.js';

/** Confirmations arrive in bursts, and one step can answer them all. */
const GATHER_MS = 2;
/** A longer step is followed by a rest of its own length, or a large fabric's steps would crowd out its messages. */
const LONG_STEP_MS = 20;
/** How often to look whether a switch that holds up a host has run out of time. */
const BARRIER_MS = 250;

/** The parts of the allocator that stand above the loop. */
export interface Owner {
  log: Logger;
  /** A switch has said which of its ports have no carrier. */
  onPorts: (device: Switch, down: string[]) => void;
  /** Bandwidth that was kept from sale may be free again. */
  onFreed: () => void;
  onStep: (step: Step) => void;
  /** Records of the owner's, which go with the step's write. */
  takeRecords: () => Changes;
}

/** As a situation, it always has the newest snapshot. Work that pauses takes `situation`, which keeps one. */
export class Control implements Situation {
  readonly writer: Writer;
  readonly inventory: Inventory;
  readonly leases: Leases;
  readonly peers: Peers;
  readonly publisher: Publisher;
  readonly remnants: Remnants;
  readonly lending: Lending;
  readonly states: States;
  problems: string[] = [];
  readonly #loop = new Chore(() => this.#stepAndRest());

  constructor(
    first: Snapshot,
    store: Store,
    readonly timing: Timing,
    wiring: Wiring,
    private readonly owner: Owner,
  ) {
    this.writer = new Writer(store, first, (turn) => this.#bind(turn));
    this.inventory = new Inventory(first.fabric, store);
    this.leases = new Leases(this);
    this.peers = new Peers(this, store, wiring, timing.switchWrites, {
      onProgress: () => this.wake(),
      onPorts: owner.onPorts,
      onUnpinned: ({ ports }) => this.#touchCovers(ports.flatMap(({ link }) => this.ledger.tenantsOn(link))),
    });
    this.publisher = new Publisher(this, this.peers);
    this.remnants = new Remnants(this, store.contents.remnants);
    this.lending = new Lending(this);
    this.states = new States(this, new Secrets(first.fabric, store, wiring));
  }

  get fabric() {
    return this.writer.snapshot.fabric;
  }

  get ledger() {
    return this.writer.snapshot.ledger;
  }

  get tenants() {
    return this.writer.snapshot.tenants;
  }

  get modes() {
    return this.writer.snapshot.modes;
  }

  get situation(): Situation {
    const { timing, inventory, leases, peers, publisher, remnants } = this;
    return { ...this.writer.snapshot, timing, inventory, leases, peers, publisher, remnants };
  }

  start(): Promise<void> {
    this.publisher.touch(nodesOf(this.fabric.links));
    this.peers.start();
    return this.writer.run((turn) => this.#bind(turn));
  }

  /** Resolves when nothing more will be written. */
  stop(): Promise<void> {
    this.#loop.stop();
    this.peers.stop();
    return this.writer.close();
  }

  /** A step follows soon, and stores what has been staged. */
  wake(): void {
    this.#loop.wakeIn(GATHER_MS);
  }

  beginInterval(): void {
    this.lending.isRoundDue = true;
    this.#loop.wakeIn(0);
    this.peers.checkSwitches();
    this.reviewKeys();
  }

  /** Once a host has been revoked, the others get keys that it never had. */
  reviewKeys(): void {
    if (this.states.secrets.review()) this.publisher.touch(hostsAndGatewaysOf(this.fabric));
    this.wake();
  }

  /** The tenant is about to come, go or change. */
  touchTenant(tenant: Tenant): void {
    this.publisher.touchTenant(tenant);
    this.publisher.touch(namesOf(tenant.spec).flatMap((name) => this.inventory.hostsOf(name)));
    this.states.plans.forget(tenant.links.keys());
    this.states.rateMaps.touch(tenant);
    this.lending.touch(tenant);
  }

  /** The queues of these links may have changed. */
  touchQueues(links: Link[]): void {
    this.states.plans.forget(links);
    this.publisher.touch(links.flatMap(switchesOf));
  }

  /** A host says that these limited tenants have a use for a queue of their own. */
  hearBusy(hostName: string, names: string[]): void {
    const host = findHostOrGateway(this.fabric, hostName);
    const busy = new Set(names);
    this.lending.hearDemand(host ? tenantsTaggedBy(this.ledger, host).filter(({ spec }) => busy.has(spec.name)) : []);
    this.wake();
  }

  /** Returns the tenants for whose VMs the report is news. */
  hearReport(hostName: string, report: Report): string[] {
    const { ledger, peers, publisher } = this;
    const named = findHostOrGateway(this.fabric, hostName);
    const before = named && peers.host(named).report;
    const host = peers.hear(hostName, report);
    if (!host) return [];
    // Until the host has this allocator's state, it gives the speed that another fabric file may have stated.
    if (report.generation?.epoch === peers.epoch && noteSpeed(ledger, host, report.speedBps)) {
      this.touchQueues(host.ports.map(({ link }) => link));
      publisher.touch([host]);
      this.owner.onFreed();
    }
    if (report.tunnels !== before?.tunnels) this.#touchCovers(ledger.tenantsAt(host));
    if ((report.asking ?? before?.asking) !== undefined) publisher.touch([host]);
    if (report.idle?.length) this.hearBusy(hostName, []);
    const news = this.#hearInventory(host, report);
    if (publisher.hasWork) this.wake();
    return news;
  }

  #hearInventory(host: Host, { vms = [], own, address }: Report): string[] {
    const news = this.inventory.hear(host, { vms, own, address });
    if (!news.tenants.length && !news.hosts.length) return [];
    const named = news.tenants.flatMap((name) => this.tenants.get(name) ?? []);
    for (const tenant of [...named, ...news.hosts.flatMap((each) => tenantsTaggedBy(this.ledger, each))]) {
      this.publisher.touchTenant(tenant);
      this.states.rateMaps.touch(tenant);
    }
    this.publisher.touch([host]);
    return news.tenants;
  }

  /** Where these tenants' tags may go has changed. */
  #touchCovers(tenants: readonly Tenant[]): void {
    for (const tenant of tenants) {
      this.states.coverage.forget(tenant);
      this.publisher.touchTenant(tenant);
    }
    this.wake();
  }

  async #stepAndRest(): Promise<void> {
    try {
      await this.writer.run(async (turn) => {
        const startMs = performance.now();
        await this.#step(turn);
        const tookMs = performance.now() - startMs;
        if (tookMs > LONG_STEP_MS) this.#loop.restUntilMs = startMs + 2 * tookMs;
      });
    } catch (error) {
      if (!(error instanceof WriterClosed)) throw error;
    }
  }

  #bind(turn: Turn): Promise<void> {
    this.lending.isRoundDue = true;
    return this.#step(turn);
  }

  async #step({ store }: Turn): Promise<void> {
    await pauseIfDue();
    this.lending.roundIfDue();
    await this.#advance(store);
    if (!this.writer.isClosed && this.lending.lendOnDemand()) await this.#advance(store);
    this.#loop.wakeIn(this.lending.demandDueMs - performance.now());
  }

  async #advance(store: Store): Promise<void> {
    const { publisher } = this;
    await pauseIfDue();
    const problems = await this.#moveLeases(store).then(
      () => [],
      (error: unknown) => [`queues stay as they are: ${messageOf(error)}`],
    );
    // Hosts' states need the crossings, and finding those in one piece would stall a large fabric.
    await inSlices(Crossings.of(this.ledger));
    if (this.writer.isClosed) return;
    this.problems = logNewProblems(this.owner.log, this.problems, problems);
    this.#endRemnants(store);
    publisher.touch(this.states.review());
    // A step that changed nothing for the nodes that it waits on brings no confirmation.
    if (publisher.hasWork) this.wake();
    else if (!problems.length) this.#loop.wakeIn(this.leases.nextDrainMs() - performance.now());
    publisher.publish(this.states);
    if (publisher.hasWork) this.wake();
    if (publisher.isWaiting) this.#loop.wakeIn(BARRIER_MS);
  }

  async #moveLeases(store: Store): Promise<void> {
    store.stage(this.owner.takeRecords());
    for (let steps = this.lending.nextSteps(); steps.length; steps = this.lending.nextSteps()) {
      this.writer.checkOpen();
      await store.write({
        leases: steps.map(({ lease, phase }) => [
          lease.id,
          phase === 'ended' ? undefined : leaseRecord({ ...lease, phase }),
        ]),
      });
      await mapInSlices(steps, (step) => this.#touchLease(step));
      this.lending.take(steps);
    }
    await store.flush();
  }

  #touchLease({ lease, phase }: Step): void {
    const { tenant, binding } = lease;
    const links = [...new Set([...binding.queues.keys(), ...(tenant?.links.keys() ?? [])])];
    this.states.plans.forget(links);
    this.publisher.touch(nodesOf(links));
    if (tenant) this.states.rateMaps.touch(tenant);
    if (tenant && phase === 'demoting') this.publisher.awaitWeights(tenant);
    const level = phase === 'dedicated' || phase === 'demoting' ? 'info' : 'debug';
    this.owner.log[level]({ tenant: tenant?.spec.name, dscp: binding.dscp }, phase);
    this.owner.onStep({ lease, phase });
  }

  #endRemnants(store: Store): void {
    for (const { tenant, links } of this.remnants.sweep()) {
      store.stage({ remnants: [[tenant, undefined]] });
      this.touchQueues([...links.keys()]);
      this.owner.onFreed();
    }
  }
}
