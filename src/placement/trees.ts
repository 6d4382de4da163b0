/** Tree exploration: get_TRs_at_layer in the paper's Algorithm 1. */
import { peerOf, type Fabric, type FabricNode, type Link } from '../model/fabric.js';

export interface Tree {
  node: FabricNode;
  branches: Branch[];
}

export interface Branch {
  /** Parallel cables, of which a tenant uses one. */
  links: Link[];
  tree: Tree;
}

/** Equal subtrees are one object, so that a placement solves a rack once for all the trees that contain it. */
class Forest {
  readonly #trees = new Map<string, Tree>();
  readonly #ids = new Map<Tree, number>();

  /** Breadth first from `root`. Where two nodes could adopt a third, `turn` spreads the choice over the roots. */
  grow(root: FabricNode, turn: number, follows: (from: FabricNode, to: FabricNode) => boolean): Tree {
    const children = new Map<FabricNode, Map<FabricNode, Link[]>>([[root, new Map()]]);
    for (let level = [root]; level.length;) {
      const start = turn % level.length;
      const next: FabricNode[] = [];
      for (const node of [...level.slice(start), ...level.slice(0, start)]) {
        for (const port of node.ports) {
          const peer = peerOf(port).node;
          if (!children.has(peer) && follows(node, peer)) {
            children.set(peer, new Map());
            children.get(node)?.set(peer, []);
            next.push(peer);
          }
          children.get(node)?.get(peer)?.push(port.link);
        }
      }
      level = next;
    }
    const build = (node: FabricNode): Tree =>
      this.#intern(
        node,
        [...(children.get(node) ?? [])].map(([child, links]) => ({ links, tree: build(child) })),
      );
    return build(root);
  }

  #intern(node: FabricNode, branches: Branch[]): Tree {
    const key = `${node.name} ${branches.map(({ tree }) => this.#ids.get(tree)).join()}`;
    const tree = this.#trees.get(key) ?? { node, branches };
    if (!this.#ids.has(tree)) this.#ids.set(tree, this.#ids.size);
    this.#trees.set(key, tree);
    return tree;
  }
}

const explored = new WeakMap<Fabric, Tree[][]>();

/**
 * Each layer's trees, from the hosts up: a root and what lies below it.
 *
 * The paper stops at the top layer. Where no tree there reaches every host, as when two top switches are cabled to
 * each other, one more round lets the top switches' trees follow links in any direction.
 */
export function treesByLayer(fabric: Fabric): Tree[][] {
  let layers = explored.get(fabric);
  if (layers) return layers;

  const forest = new Forest();
  const roots: FabricNode[][] = [];
  for (const node of [...fabric.hosts.values(), ...fabric.switches.values()]) (roots[node.layer] ??= []).push(node);
  layers = roots.map((nodes) => nodes.map((root, i) => forest.grow(root, i, (from, to) => to.layer < from.layer)));
  if (layers.at(-1)?.some((tree) => hostCount(tree) < fabric.hosts.size)) {
    layers.push(roots.at(-1)?.map((root, i) => forest.grow(root, i, () => true)) ?? []);
  }
  explored.set(fabric, layers);
  return layers;
}

function hostCount({ node, branches }: Tree): number {
  return branches.reduce((sum, { tree }) => sum + hostCount(tree), node.kind === 'host' ? 1 : 0);
}
