/**
 * binding/ decides which tenants have a queue of their own, and what weight each queue gets. It does no I/O.
 *
 * The paper's Algorithm 2: lend each link's queues to the tenants with the highest scores.
 */
import { present } from '../model/errors.js';
import type { Link, Reservation } from '../model/fabric.js';
import { isUnwritten } from '../model/levels.js';
import { needsQueue, type Tenant } from '../model/tenant.js';
import type { Ledger } from '../placement/ledger.js';
import { clash } from './classes.js';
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
  frozen?: boolean;
}

interface Share {
  reservation: Reservation;
}

function weightsExist(ledger: Ledger, link: Link, dedicated: readonly Share[], newcomer?: Reservation): boolean {
  for (const port of link.ends) {
    if (port.node.kind === 'host' || isUnwritten(port.node)) continue;
    const { maxWeight, fixedWeight } = port.node;
    let sharedBps = ledger.reservedBps(port);
    // Rounding each queue up to a whole weight costs at most one unit of the finest, and most links have that to spare.
    if (
      (link.speedBps - link.systemBps - sharedBps) * maxWeight >=
      (dedicated.length + 3 + fixedWeight) * link.speedBps
    )
      continue;
    const queuesBps = [link.systemBps];
    for (const { reservation } of newcomer ? [...dedicated, { reservation: newcomer }] : dedicated) {
      const bps = reservation[port.side];
      if (bps) queuesBps.push(bps);
      sharedBps -= bps;
    }
    if (sharedBps > 0) queuesBps.push(sharedBps);
    if (!expressible(link.speedBps, queuesBps, maxWeight, fixedWeight)) return false;
  }
  return true;
}

const NO_RESERVATION: Reservation = [0, 0];
const reservationOf = (tenant: Tenant | undefined, link: Link) => tenant?.links.get(link) ?? NO_RESERVATION;

/** Whether whole weights exist with these tenants in dedicated queues and the link's others in the shared one. */
export function linkExpressible(ledger: Ledger, link: Link, dedicated: (Tenant | undefined)[]): boolean {
  return weightsExist(
    ledger,
    link,
    dedicated.map((tenant) => ({ reservation: reservationOf(tenant, link) })),
  );
}

/** A candidate in one round. Without a tenant, it is a binding that cannot be lent. */
interface Holder {
  tenant: Tenant | undefined;
  score: number;
  frozen: boolean;
  binding: Binding | undefined;
}

/** A queue of a link that is lent. It repeats what a round asks about most, which saves visiting the tenant. */
interface LentQueue extends Share {
  holder: Holder;
  queue: number;
  dscp: number;
}

/** The holder with the lowest score of those that can be moved, if that is under `limit`. */
function lowest(lent: readonly LentQueue[], limit: number): Holder | undefined {
  let found: Holder | undefined;
  for (const { holder } of lent) if (!holder.frozen && holder.score < (found?.score ?? limit)) found = holder;
  return found;
}

/** A link with fewer queues to lend cannot afford to leave one unused. */
const LEAST_QUEUES_FOR_A_SPARE = 4;

class Round {
  /** By the index of the link. */
  readonly #lent: LentQueue[][];
  /** Evictions do not lower these, so that a DSCP rests before it is used again. */
  readonly #dscpUses = new Array<number>(64).fill(0);
  readonly #dscpTaken = new Uint8Array(64);

  constructor(
    private readonly ledger: Ledger,
    private readonly classCountsOf: (link: Link) => readonly number[],
  ) {
    this.#lent = ledger.fabric.links.map(() => []);
  }

  bind(holder: Holder, binding: Binding): void {
    const { dscp, queues } = binding;
    holder.binding = binding;
    this.#dscpUses[dscp] = this.#uses(dscp) + 1;
    queues.forEach((queue, link) =>
      this.#on(link).push({ reservation: reservationOf(holder.tenant, link), holder, queue, dscp }),
    );
  }

  /** Not in the paper: an admission can leave a link whose queues no whole weights describe, and a new fabric two tenants in one class. */
  repair(links: Iterable<Link>): void {
    const suspects = new Set(links);
    for (const link of suspects) {
      suspects.delete(link);
      const victim = lowest(this.#on(link), Infinity);
      if (!victim || (weightsExist(this.ledger, link, this.#on(link)) && !this.#hasClash(link))) continue;
      this.#evict(victim);
      for (const touched of victim.tenant?.links.keys() ?? []) suspects.add(touched);
    }
  }

  /** Whether a tenant that wakes could find no queue here, if `count` more were lent. */
  lacksSpare(link: Link, count = 0): boolean {
    const { dedicatedQueues } = link;
    const isFull = this.#on(link).length + count >= dedicatedQueues;
    return (
      isFull && dedicatedQueues >= LEAST_QUEUES_FOR_A_SPARE && this.ledger.tenantsOn(link).length > dedicatedQueues
    );
  }

  /** Not in the paper: where queues are scarce, an idle holder leaves one empty, so that whoever wakes need not wait for that. */
  freeSpares(): void {
    for (const link of this.ledger.fabric.links) {
      const idle = this.lacksSpare(link) && lowest(this.#on(link), Number.MIN_VALUE);
      if (idle) this.#evict(idle);
    }
  }

  /** enqueue_tenant and opportunistically_enqueue: a queue on every link of its tree, or no change at all. */
  promote(candidate: Holder, { links }: Tenant): void {
    const victims = new Set<Holder>();
    const staying = (link: Link) =>
      victims.size ? this.#on(link).filter(({ holder }) => !victims.has(holder)) : this.#on(link);

    const choose = () => this.#freeDscp(links, staying) ?? this.#preemptDscp(links, staying, candidate, victims);
    let dscp: number | undefined;
    // Where the DSCP settles the queue, it also settles who must leave.
    if ([...links.keys()].some((link) => this.classCountsOf(link).length)) {
      dscp = choose();
      if (dscp === undefined) return;
    }
    // A victim joins the shared queue on the whole of its tree, which can undo the weights of a link already passed.
    for (let settled = -1; settled < victims.size;) {
      settled = victims.size;
      for (const [link, reservation] of links) {
        while (!this.#admits(link, staying(link), reservation)) {
          const victim = lowest(staying(link), candidate.score);
          if (!victim) return;
          victims.add(victim);
        }
      }
      dscp ??= choose();
    }
    if (dscp === undefined) return;
    // The victims leave before the candidate arrives.
    for (const { tenant } of victims) {
      for (const link of tenant?.links.keys() ?? []) if (!weightsExist(this.ledger, link, staying(link))) return;
    }

    for (const victim of victims) this.#evict(victim);
    const queues = new Map<Link, number>();
    for (const link of links.keys()) queues.set(link, this.#freeQueue(link));
    this.bind(candidate, { dscp, queues });
  }

  #on(link: Link): LentQueue[] {
    return present(this.#lent[link.index]);
  }

  #uses(dscp: number): number {
    return this.#dscpUses[dscp] ?? 0;
  }

  #admits(link: Link, lent: LentQueue[], reservation: Reservation): boolean {
    return lent.length < link.dedicatedQueues && weightsExist(this.ledger, link, lent, reservation);
  }

  #evict(victim: Holder): void {
    for (const link of present(victim.binding).queues.keys()) {
      this.#lent[link.index] = this.#on(link).filter(({ holder }) => holder !== victim);
    }
    victim.binding = undefined;
  }

  /** The DSCPs that cannot be on a link beside this one. */
  #rivals(link: Link, dscp: number): number[] {
    const { dscps } = this.ledger.fabric;
    return dscps.dedicated.filter((other) => clash(dscps, this.classCountsOf(link), dscp, other));
  }

  #hasClash(link: Link): boolean {
    const counts = this.classCountsOf(link);
    const lent = this.#on(link);
    const meet = (one: LentQueue, other: LentQueue) =>
      one !== other && clash(this.ledger.fabric.dscps, counts, one.dscp, other.dscp);
    return counts.length > 0 && lent.some((one) => lent.some((other) => meet(one, other)));
  }

  /** The least used in the whole fabric, so that a packet that strays off its tree seldom meets its own DSCP. */
  #freeDscp(links: Tenant['links'], staying: (link: Link) => LentQueue[]): number | undefined {
    const taken = this.#dscpTaken.fill(0);
    for (const link of links.keys()) {
      for (const { dscp } of staying(link)) {
        taken[dscp] = 1;
        if (this.classCountsOf(link).length) for (const other of this.#rivals(link, dscp)) taken[other] = 1;
      }
    }
    let best: number | undefined;
    for (const dscp of this.ledger.fabric.dscps.dedicated) {
      if (!taken[dscp] && (best === undefined || this.#uses(dscp) < this.#uses(best))) best = dscp;
    }
    return best;
  }

  /** When the neighbours have every DSCP: takes the one whose holders score least together, and adds them to `victims`. */
  #preemptDscp(
    links: Tenant['links'],
    staying: (link: Link) => LentQueue[],
    candidate: Holder,
    victims: Set<Holder>,
  ): number | undefined {
    const holders = new Map<number, Set<Holder>>();
    for (const link of links.keys()) {
      for (const { dscp, holder } of staying(link)) {
        for (const barred of this.#rivals(link, dscp))
          holders.set(barred, (holders.get(barred) ?? new Set()).add(holder));
      }
    }
    const [cheapest] = [...holders]
      .map(([dscp, [...all]]) => ({ dscp, all, total: all.reduce((sum, { score }) => sum + score, 0) }))
      .filter(({ all }) => all.every(({ frozen, score }) => !frozen && score < candidate.score))
      .sort((a, b) => a.total - b.total);
    for (const holder of cheapest?.all ?? []) victims.add(holder);
    return cheapest?.dscp;
  }

  #freeQueue(link: Link): number {
    const lent = this.#on(link);
    let queue = 1;
    while (lent.some((one) => one.queue === queue)) queue++;
    return queue;
  }
}

export interface RoundInput {
  candidates: Candidate[];
  /** Bindings that a silent host may still tag for, though their tenant has gone. */
  blocked?: Binding[];
  /** Links where reservations have grown since the last round. */
  changed?: Iterable<Link>;
  /** As if every switch chose queues by class. */
  byClass?: boolean;
  /** Tenants that wake are lent queues at once, so a candidate with a score of 0 does not hold a link's last. */
  keepsSpares?: boolean;
}

/**
 * The bindings for the next interval. A tenant that keeps its queue keeps the same Binding object.
 *
 * The paper breaks ties at random. Here the holder keeps its queue, and of the others the one that pays more goes
 * first, and then the older, so that a plan can be repeated.
 */
export function allocateQueues(
  ledger: Ledger,
  { candidates, blocked = [], changed = [], byClass = false, keepsSpares = false }: RoundInput,
): Map<Tenant, Binding> {
  const round = new Round(ledger, (link) =>
    byClass && link.dedicatedQueues ? [link.dedicatedQueues] : link.classCounts,
  );
  for (const binding of blocked) round.bind({ tenant: undefined, score: 0, frozen: true, binding }, binding);
  const holders = candidates.map(({ tenant, score: value, frozen = false, binding }) => {
    const holder = { tenant, score: value, frozen, binding, payment: score(tenant, 1) };
    if (binding) round.bind(holder, binding);
    return holder;
  });
  round.repair(changed);
  const takesSpare = ({ links }: Tenant) => [...links.keys()].some((link) => round.lacksSpare(link, 1));
  for (const holder of holders.toSorted((a, b) => b.score - a.score || b.payment - a.payment)) {
    if (holder.binding ?? (holder.frozen || !needsQueue(holder.tenant))) continue;
    if (keepsSpares && !holder.score && takesSpare(holder.tenant)) continue;
    round.promote(holder, holder.tenant);
  }
  if (keepsSpares) round.freeSpares();
  const bindings = new Map<Tenant, Binding>();
  for (const { tenant, binding } of holders) if (binding) bindings.set(tenant, binding);
  return bindings;
}
