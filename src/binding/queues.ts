/** The paper's Algorithm 2: lend each link's queues to the tenants with the highest scores. */
import { present } from '../model/errors.js';
import { switchesOf, type Link } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';
import type { Ledger } from '../placement/ledger.js';
import { score } from './score.js';
import { expressible } from './weights.js';

/** A dedicated tenant's DSCP, and its queue on each link of its tree. Queues are numbered from 1. */
export interface Binding {
  dscp: number;
  queues: Map<Link, number>;
}

export interface Candidate {
  tenant: Tenant;
  score: number;
  /** What it holds now. */
  binding?: Binding | undefined;
  /** A host or switch of its tree is silent, so it must stay as it is. */
  pinned?: boolean;
}

/** Whether whole weights exist with these reservations in dedicated queues and the link's others in the shared one. */
export function linkExpressible(ledger: Ledger, link: Link, dedicatedBps: number[]): boolean {
  const sharedBps = dedicatedBps.reduce((rest, bps) => rest - bps, ledger.reservedBps(link));
  const queuesBps = [link.systemBps, sharedBps, ...dedicatedBps].filter((bps) => bps > 0);
  return switchesOf(link).every(({ maxWeight }) => expressible(link.speedBps, queuesBps, maxWeight));
}

/** Without a tenant, a binding that cannot be lent. */
type Holder = Omit<Candidate, 'tenant'> & { tenant?: Tenant };

const lowest = (candidates: Holder[]) => candidates.toSorted((a, b) => a.score - b.score)[0];

class Round {
  readonly bindings = new Map<Holder, Binding>();
  readonly #holders = new Map<Link, Holder[]>();
  /** Evictions do not lower these, so that a DSCP rests before it is used again. */
  readonly #dscpUses = new Array<number>(64).fill(0);

  constructor(private readonly ledger: Ledger) {}

  bind(candidate: Holder, binding: Binding): void {
    this.bindings.set(candidate, binding);
    this.#dscpUses[binding.dscp] = this.#uses(binding.dscp) + 1;
    for (const link of binding.queues.keys()) this.#holders.set(link, [...this.#on(link), candidate]);
  }

  /** Not in the paper: an admission can leave a link whose queues no whole weights describe. Merge some. */
  repair(links: Iterable<Link>): void {
    const suspects = new Set(links);
    for (const link of suspects) {
      suspects.delete(link);
      const victim = lowest(this.#on(link).filter(({ pinned }) => !pinned));
      if (!victim || this.#expressible(link, this.#on(link))) continue;
      this.#evict(victim);
      for (const touched of victim.tenant?.links.keys() ?? []) suspects.add(touched);
    }
  }

  /** enqueue_tenant and opportunistically_enqueue: a queue on every link of its tree, or no change at all. */
  promote(candidate: Candidate): void {
    const victims = new Set<Holder>();
    const links = [...candidate.tenant.links.keys()];
    const staying = (link: Link) => this.#on(link).filter((holder) => !victims.has(holder));
    const yields = ({ pinned, score }: Holder) => !pinned && score < candidate.score;
    const blocked = (link: Link) =>
      staying(link).length >= link.dedicatedQueues || !this.#expressible(link, [...staying(link), candidate]);

    let dscp: number | undefined;
    for (;;) {
      const obstacle = links.find(blocked);
      const neighbours = obstacle ? staying(obstacle) : links.flatMap(staying);
      if (!obstacle) dscp = this.#freeDscp(neighbours);
      if (dscp !== undefined) break;
      const victim = lowest(neighbours.filter(yields));
      if (!victim) return;
      victims.add(victim);
    }
    // The victims leave before the candidate arrives, on the whole of their trees.
    const vacated = [...victims].flatMap(({ tenant }) => [...(tenant?.links.keys() ?? [])]);
    if (!vacated.every((link) => this.#expressible(link, staying(link)))) return;

    for (const victim of victims) this.#evict(victim);
    this.bind(candidate, { dscp, queues: new Map(links.map((link) => [link, this.#freeQueue(link)])) });
  }

  #on(link: Link): Holder[] {
    return this.#holders.get(link) ?? [];
  }

  #uses(dscp: number): number {
    return this.#dscpUses[dscp] ?? 0;
  }

  #evict(victim: Holder): void {
    for (const link of present(this.bindings.get(victim)).queues.keys()) {
      this.#holders.set(
        link,
        this.#on(link).filter((holder) => holder !== victim),
      );
    }
    this.bindings.delete(victim);
  }

  #expressible(link: Link, holders: Holder[]): boolean {
    return linkExpressible(
      this.ledger,
      link,
      holders.map(({ tenant }) => tenant?.links.get(link) ?? 0),
    );
  }

  /** The least used in the whole fabric, so that a packet that strays off its tree seldom meets its own DSCP. */
  #freeDscp(neighbours: Holder[]): number | undefined {
    const taken = new Set(neighbours.map((holder) => this.bindings.get(holder)?.dscp));
    const free = this.ledger.fabric.dscps.dedicated.filter((dscp) => !taken.has(dscp));
    return free.sort((a, b) => this.#uses(a) - this.#uses(b))[0];
  }

  #freeQueue(link: Link): number {
    const taken = new Set(this.#on(link).map((holder) => this.bindings.get(holder)?.queues.get(link)));
    let queue = 1;
    while (taken.has(queue)) queue++;
    return queue;
  }
}

export interface RoundInput {
  candidates: Candidate[];
  /** Bindings that a silent host may still tag for, though their tenant has gone. */
  blocked?: Binding[];
  /** Links where reservations have grown since the last round. */
  changed?: Iterable<Link>;
}

/**
 * The bindings for the next interval. A tenant that keeps its queue keeps the same Binding object.
 *
 * The paper breaks ties at random. Here the holder keeps its queue, and of the others the one that pays more goes
 * first, and then the older, so that a plan can be repeated.
 */
export function allocateQueues(
  ledger: Ledger,
  { candidates, blocked = [], changed = [] }: RoundInput,
): Map<Tenant, Binding> {
  const round = new Round(ledger);
  for (const binding of blocked) round.bind({ score: 0, pinned: true }, binding);
  for (const candidate of candidates) if (candidate.binding) round.bind(candidate, candidate.binding);
  round.repair(changed);
  for (const candidate of candidates.toSorted((a, b) => b.score - a.score || score(b.tenant, 1) - score(a.tenant, 1))) {
    if (!round.bindings.has(candidate) && !candidate.pinned && candidate.tenant.links.size) round.promote(candidate);
  }
  return new Map([...round.bindings].flatMap(([{ tenant }, binding]) => (tenant ? [[tenant, binding]] : [])));
}
