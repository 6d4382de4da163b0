/**
 * Where in a tree a tenant's VMs go: get_optimal_allocation in the paper's Algorithm 1.
 *
 * The paper fills the roomiest host first. That refuses tenants that fit, because a link with room for q VMs allows
 * either at most q or at least N − q below it. This is a dynamic programme instead, and exact: the cost of m VMs in a
 * subtree is the least, over the ways to split them among its branches, of the branches' costs and their links'.
 */
import { present } from '../model/errors.js';
import type { Host, Link } from '../model/fabric.js';
import { crossingVms, type Tenant, type TenantSpec } from '../model/tenant.js';
import type { Ledger } from './ledger.js';
import type { Branch, Tree } from './trees.js';

/** The fewest and the most VMs that a host may take. */
export type Bounds = (host: Host) => readonly [least: number, most: number];

/** Indexed by the number of VMs. Infinity, or past the end, is impossible. */
type Costs = Float64Array;

/** Small enough that it only settles ties, towards links with fewer tenants. */
const CROWDING_COST = 1e-7;
/** Per guarantee's worth of bandwidth that a link lacks. Large enough to come before all else. */
const OVERBOOKING_COST = 1e6;

function combine(left: Costs, right: Costs, vms: number): Costs {
  const sums = new Float64Array(Math.min(vms + 1, left.length + right.length - 1)).fill(Infinity);
  for (let i = 0; i < left.length; i++) {
    const base = left[i] ?? Infinity;
    if (base === Infinity) continue;
    for (let j = 0, end = Math.min(right.length, sums.length - i); j < end; j++) {
      const sum = base + (right[j] ?? Infinity);
      if (sum < (sums[i + j] ?? Infinity)) sums[i + j] = sum;
    }
  }
  return sums;
}

export class Allocation {
  /** For each subtree, the costs over its first 0, 1, 2… branches. */
  readonly #solved = new Map<Tree, Costs[]>();

  /** With `overbook`, links may be exceeded, by as little as can be. That shows which one a refusal is owed to. */
  constructor(
    private readonly ledger: Ledger,
    private readonly spec: TenantSpec,
    private readonly bounds: Bounds,
    private readonly overbook = false,
  ) {}

  /** The cheapest placement inside `tree`, if there is one. */
  within(tree: Tree): Tenant | undefined {
    if ((this.#costs(tree)[this.spec.vms] ?? Infinity) === Infinity) return undefined;
    const tenant: Tenant = { spec: this.spec, hosts: new Map(), links: new Map() };
    this.#assign(tree, this.spec.vms, tenant);
    return tenant;
  }

  #costs(tree: Tree): Costs {
    let steps = this.#solved.get(tree);
    if (!steps) {
      const [least, most] = tree.node.kind === 'host' ? this.bounds(tree.node) : [0, 0];
      let costs: Costs = new Float64Array(Math.min(most, this.spec.vms) + 1).fill(Infinity, 0, least);
      steps = [costs];
      for (const branch of tree.branches) steps.push((costs = combine(costs, this.#through(branch), this.spec.vms)));
      this.#solved.set(tree, steps);
    }
    return present(steps.at(-1));
  }

  #linkOf({ links }: Branch): Link {
    return links.reduce((best, link) => (this.ledger.freeBps(link) > this.ledger.freeBps(best) ? link : best));
  }

  #through(branch: Branch): Costs {
    const link = this.#linkOf(branch);
    const { vms, guarantee } = this.spec;
    const freeBps = this.ledger.freeBps(link);
    const crowding = CROWDING_COST * (1 + this.ledger.tenantsOn(link).length);
    return this.#costs(branch.tree).map((cost, below) => {
      const crossing = crossingVms(below, vms);
      const lackBps = crossing * guarantee - freeBps;
      if (crossing === 0) return cost;
      if (lackBps <= 0) return cost + crossing + crowding;
      return this.overbook ? cost + crossing + (OVERBOOKING_COST * lackBps) / guarantee : Infinity;
    });
  }

  #assign(tree: Tree, vms: number, tenant: Tenant): void {
    if (tree.node.kind === 'host') tenant.hosts.set(tree.node, vms);
    const steps = present(this.#solved.get(tree));
    const shares: [Branch, number][] = [];
    for (let i = tree.branches.length - 1, left = vms; i >= 0 && left > 0; i--) {
      const branch = present(tree.branches[i]);
      const [before, best] = [present(steps[i]), steps[i + 1]?.[left]];
      const share = this.#through(branch).findIndex((cost, m) => (before[left - m] ?? Infinity) + cost === best);
      if (share > 0) shares.unshift([branch, share]);
      left -= share;
    }
    for (const [branch, share] of shares) {
      this.#assign(branch.tree, share, tenant);
      const crossing = crossingVms(share, this.spec.vms);
      if (crossing) tenant.links.set(this.#linkOf(branch), crossing * this.spec.guarantee);
    }
  }
}
