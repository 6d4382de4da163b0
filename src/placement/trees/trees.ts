/**
 * placement/trees/ finds the trees of a fabric, ranks them, and divides a tenant's VMs among the hosts of one.
 *
 * Tree exploration on multi-rooted fabrics: get_TRs_at_layer in the paper's Algorithm 1.
 */
import {
  leafAt,
  peerOf,
  rackOf,
  type Fabric,
  type Host,
  type Link,
  type Port,
  type Switch,
} from '../../model/fabric.js';

/** A switch, the hosts of its rack, and what lies beyond it. Trees share the subtrees that they have in common. */
export interface Tree {
  node: Switch;
  hosts: Host[];
  branches: Branch[];
}

/** Ways to the same racks, of which a tenant takes one: parallel cables, or twin switches of one pod. */
export type Branch = Way[];

export interface Way {
  /** The end of the link that is in `tree`. */
  port: Port;
  tree: Tree;
}

/** The links of a fabric that work, as seen from each switch. */
export class Cabling {
  readonly #hosts = new Map<Switch, Host[]>();
  readonly #neighbours = new Map<Switch, Map<Switch, Port[]>>();

  constructor(
    readonly fabric: Fabric,
    dead: ReadonlySet<Link>,
    /** Only these have hosts. */
    racks?: ReadonlySet<Switch>,
  ) {
    for (const device of fabric.switches.values()) {
      const neighbours = new Map<Switch, Port[]>();
      for (const far of device.ports.filter(({ link }) => !dead.has(link)).map(peerOf)) {
        if (far.node.kind === 'switch') neighbours.set(far.node, [...(neighbours.get(far.node) ?? []), far]);
      }
      this.#neighbours.set(device, neighbours);
    }
    for (const device of racks ?? fabric.switches.values()) {
      const cabled = new Set(device.ports.map((port) => peerOf(port).node).filter((node) => node.kind === 'host'));
      const hosts = [...cabled].filter((host) => !host.gateway && this.#homeOf(host, dead) === device);
      this.#hosts.set(device, hosts);
    }
  }

  hostsOf(device: Switch): Host[] {
    return this.#hosts.get(device) ?? [];
  }

  /** In trees, a host that has several links hangs from one switch, and the hosts of a pair from the same one. */
  #homeOf(host: Host, dead: ReadonlySet<Link>): Switch | undefined {
    if (host.ports.every(({ link }) => dead.has(link))) return undefined;
    const leaves = [rackOf(host), ...host.ports.map(leafAt)];
    const leadsUp = (leaf: Switch) => [...this.neighboursOf(leaf).keys()].some(({ layer }) => layer > leaf.layer);
    return leaves.find(leadsUp) ?? leaves.find(({ ports }) => ports.some(({ link }) => !dead.has(link)));
  }

  /** Each with its own ends of the cables between the two. */
  neighboursOf(device: Switch): ReadonlyMap<Switch, Port[]> {
    return this.#neighbours.get(device) ?? new Map<Switch, Port[]>();
  }
}

export function racksIn({ node, hosts, branches }: Tree): Switch[] {
  return [...(hosts.length ? [node] : []), ...branches.flatMap(racksBeyond)];
}

const racksBeyond = ([way]: Branch) => (way ? racksIn(way.tree) : []);

function pruned(branch: Branch, taken: ReadonlySet<Switch>): Branch {
  return branch.flatMap(({ port, tree }) => {
    if (taken.has(tree.node)) return [];
    const branches = tree.branches.map((inner) => pruned(inner, taken)).filter((inner) => inner.length);
    return tree.hosts.length || branches.length ? [{ port, tree: { ...tree, branches } }] : [];
  });
}

/** Where branches reach some of the same racks, each of those racks stays with the first that reaches it. */
function disjoint(branches: Branch[]): Branch[] {
  const taken = new Set<Switch>();
  return branches.flatMap((branch) => {
    const racks = racksBeyond(branch);
    const kept = racks.some((rack) => taken.has(rack)) ? pruned(branch, taken) : branch;
    for (const rack of racks) taken.add(rack);
    return kept.length ? [kept] : [];
  });
}

const MAX_TREES_PER_ROOT = 8;

/** One tree, unless the cabling is uneven: then one for each branch that could have first pick of the racks. */
function treesAt(cabling: Cabling, node: Switch, below: Map<Switch, Tree>): Tree[] {
  const byRacks = new Map<string, Branch>();
  for (const [neighbour, ports] of cabling.neighboursOf(node)) {
    const tree = below.get(neighbour);
    if (!tree || neighbour.layer >= node.layer) continue;
    const racks = racksIn(tree).map(({ name }) => name);
    const key = racks.sort().join();
    byRacks.set(key, [...(byRacks.get(key) ?? []), ...ports.map((port) => ({ port, tree }))]);
  }
  const branches = [...byRacks.values()];
  const hosts = cabling.hostsOf(node);
  if (!hosts.length && !branches.length) return [];
  const racks = branches.flatMap(racksBeyond);
  if (new Set(racks).size === racks.length) return [{ node, hosts, branches }];
  return branches.slice(0, MAX_TREES_PER_ROOT).map((_, first) => ({
    node,
    hosts,
    branches: disjoint([...branches.slice(first), ...branches.slice(0, first)]),
  }));
}

/** Each layer's trees, from the racks up: a root, and what it reaches by going only down. */
export function treesByLayer(cabling: Cabling): Tree[][] {
  const layers: Tree[][] = [];
  const below = new Map<Switch, Tree>();
  for (const device of [...cabling.fabric.switches.values()].sort((a, b) => a.layer - b.layer)) {
    const trees = treesAt(cabling, device, below);
    if (trees[0]) below.set(device, trees[0]);
    (layers[device.layer - 1] ??= []).push(...trees);
  }
  return layers;
}

/** The tree in which each switch of `parents` hangs from its parent. Switches that lead to no host are left out. */
export function treeFrom(root: Switch, parents: Map<Switch, Switch>, cabling: Cabling): Tree {
  const children = new Map<Switch, Switch[]>();
  for (const [child, parent] of parents) children.set(parent, [...(children.get(parent) ?? []), child]);
  const grow = (node: Switch): Tree => ({
    node,
    hosts: cabling.hostsOf(node),
    branches: (children.get(node) ?? [])
      .map(grow)
      .filter(({ hosts, branches }) => hosts.length || branches.length)
      .map((tree) => (cabling.neighboursOf(node).get(tree.node) ?? []).map((port) => ({ port, tree }))),
  });
  return grow(root);
}
