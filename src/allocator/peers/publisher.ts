/**
 * Works out the state of each host and switch that may have changed, and hands it to its peer.
 *
 * The publisher works in slices, so that a large change stalls nothing. A state that puts more into the shared queue waits until the
 * switches on the way have raised that queue's weight, or the newcomer would take from the tenants that are there.
 */
import { nodesOf, type FabricNode, type Host, type Switch } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { SwitchState } from '../../switches/driver.js';
import { SLICE_MS } from '../../system/time.js';
import type { Current } from '../control/snapshot.js';
import type { HostDesire } from './host-peer.js';
import type { Peers } from './peers.js';

const BACKLOG = 256;

interface States {
  ofHost: (host: Host) => HostDesire;
  ofSwitch: (device: Switch) => SwitchState;
}

/** A barrier opens once it has no switch left that has yet to confirm `since`. */
interface Barrier {
  switches: Switch[];
  since: number;
}

interface HeldState {
  state: HostDesire;
  generation: number;
  /** The first generation that the state answers for. */
  since: number;
  barriers: Barrier[];
}

export class Publisher {
  /** The generation of whatever changes now. */
  nextGeneration = 1;
  /** Each with the generation at which it became so. */
  readonly #stale = { host: new Map<Host, number>(), switch: new Map<Switch, number>() };
  /** Many reports may each concern all of a large tenant's nodes, so those are listed once for all the reports. */
  readonly #staleTenants = new Set<Tenant>();
  readonly #held = new Map<Host, HeldState[]>();
  readonly #closed = new Set<Barrier>();
  /** By tenant. */
  readonly #latestBarriers = new Map<string, Barrier>();

  constructor(
    private readonly current: Current,
    private readonly peers: Peers,
  ) {}

  get hasWork(): boolean {
    return this.#stale.host.size + this.#stale.switch.size + this.#staleTenants.size > 0;
  }

  get isBacklogged(): boolean {
    return this.#stale.host.size + this.#stale.switch.size > BACKLOG;
  }

  get isWaiting(): boolean {
    return this.#closed.size > 0;
  }

  touch(nodes: Iterable<FabricNode>): void {
    for (const node of nodes) {
      const stale = this.#staleOf(node);
      if (!stale.has(node)) stale.set(node, this.nextGeneration);
    }
  }

  /** The tenant's hosts, and every node of its tree. */
  touchTenant(tenant: Tenant): void {
    this.#staleTenants.add(tenant);
  }

  /** The tenant is about to send more into the shared queue. */
  awaitWeights({ spec, links }: Tenant): void {
    const switches = nodesOf(links.keys()).filter((node) => node.kind === 'switch');
    const barrier = { switches, since: this.nextGeneration };
    this.#closed.add(barrier);
    this.#latestBarriers.set(spec.name, barrier);
  }

  /** Whether the node enforces all that changed up to that generation. */
  confirmed(node: FabricNode, generation: number): boolean {
    if (generation >= this.nextGeneration) return false;
    return generation < this.#untoldSince(node) && this.peers.confirmed(node, generation);
  }

  /** Whether the node enforces its newest state, and no newer one is about to be sent. */
  isCurrent(node: FabricNode): boolean {
    this.#listTenantsNodes();
    return this.#untoldSince(node) === Infinity && this.peers.of(node).current;
  }

  /** One slice. Switches come first, since hosts may wait for them. */
  publish(states: States): void {
    this.#listTenantsNodes();
    const generation = this.nextGeneration++;
    const untilMs = performance.now() + SLICE_MS;
    for (const device of this.#stale.switch.keys()) {
      this.#stale.switch.delete(device);
      this.peers.tellSwitch(device, states.ofSwitch(device), generation);
      if (performance.now() > untilMs) return;
    }
    this.#openBarriers();
    for (const host of this.#held.keys()) {
      this.#release(host);
      if (performance.now() > untilMs) return this.touch([host]);
    }
    for (const [host, since] of this.#stale.host) {
      this.#stale.host.delete(host);
      const state = states.ofHost(host);
      // A host that is to tag nothing waits for no weight, and the states that were held for it are void.
      const tags = state.mode === 'enforce';
      const barriers = state.tenants.flatMap(({ name, limited }) =>
        tags && limited ? (this.#latestBarriers.get(name) ?? []) : [],
      );
      const earlier = tags ? (this.#held.get(host) ?? []) : [];
      this.#held.set(host, [...earlier, { state, generation, since, barriers }]);
      this.#release(host);
      if (performance.now() > untilMs) return;
    }
  }

  #staleOf({ kind }: FabricNode): Map<FabricNode, number> {
    return this.#stale[kind];
  }

  #untoldSince(node: FabricNode): number {
    const held = node.kind === 'host' ? this.#held.get(node)?.[0] : undefined;
    return held?.since ?? this.#staleOf(node).get(node) ?? Infinity;
  }

  #listTenantsNodes(): void {
    for (const { hosts, links } of this.#staleTenants) {
      this.touch(hosts.keys());
      this.touch(nodesOf(links.keys()));
    }
    this.#staleTenants.clear();
  }

  /** A switch that does not answer is not waited for, and the tenants that cross it are not called enforced. */
  #openBarriers(): void {
    const nowMs = performance.now();
    for (const barrier of this.#closed) {
      barrier.switches = barrier.switches.filter(
        (device) =>
          !this.confirmed(device, barrier.since) &&
          !this.peers.switch(device).isOverdue(nowMs) &&
          !this.current.ledger.isCutOff(device),
      );
      if (!barrier.switches.length) this.#closed.delete(barrier);
    }
    for (const [name, barrier] of this.#latestBarriers)
      if (!this.#closed.has(barrier)) this.#latestBarriers.delete(name);
  }

  /** Sends the last of the states that have nothing before them to wait for. */
  #release(host: Host): void {
    const held = this.#held.get(host) ?? [];
    const waiting = held.findIndex(({ barriers }) => barriers.some((barrier) => this.#closed.has(barrier)));
    const latest = held.splice(0, waiting < 0 ? held.length : waiting).at(-1);
    if (!held.length) this.#held.delete(host);
    if (latest) this.peers.tellHost(host, latest.state, latest.generation);
  }
}
