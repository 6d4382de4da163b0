/** All the trees that placement considers, in the order that it considers them. */
import { range } from 'd3-array';
import { present } from '../../model/errors.js';
import { peerOf, switchesOf, type Host, type Link, type Switch } from '../../model/fabric.js';
import type { Ledger } from '../ledger.js';
import { neighbourhoodOf, pathTree } from './shortest-paths.js';
import { Cabling, racksIn, treesByLayer, type Tree } from './trees.js';

/** The k of k shortest paths. */
const PATHS = 8;
const PATH_ROOTS = 8;
const DISTRICT_HOSTS = 1024;
const DISTRICTS_TRIED = 2;
const TENANTS_IN_A_TURN = 32;

const isPaired = ({ ports }: Switch) =>
  ports.map(peerOf).some(({ node }) => node.kind === 'host' && node.ports.length > 1);

export class Forest {
  readonly cabling: Cabling;
  /** A tree for each rack. */
  readonly racks: Tree[];
  readonly hosts: Host[];
  readonly #layers: Tree[][];
  /** No root reaches every rack by going down, or there are links within a layer, which going down never takes. */
  readonly #needsPaths: boolean;
  #districts: (() => Forest)[] | undefined;

  constructor(
    private readonly ground: Pick<Ledger, 'fabric' | 'dead'>,
    racks?: ReadonlySet<Switch>,
  ) {
    const { fabric, dead } = ground;
    this.cabling = new Cabling(fabric, dead, racks);
    this.#layers = treesByLayer(this.cabling);
    this.racks = this.#layers[0] ?? [];
    this.hosts = racks ? this.racks.flatMap(({ hosts }) => hosts) : [...fabric.hosts.values()];
    // The second leaf of a pair has no hosts in any tree, so a peer link joins no racks.
    const isIdleLeaf = (device: Switch) =>
      device.layer === 1 && !this.cabling.hostsOf(device).length && isPaired(device);
    const sideways = fabric.links
      .map(switchesOf)
      .some((ends) => ends[0]?.layer === ends[1]?.layer && !ends.some(isIdleLeaf));
    this.#needsPaths = sideways || !this.#layers.flat().some((tree) => racksIn(tree).length === this.racks.length);
    if (this.#needsPaths) this.#layers.push(this.racks.map(({ node }) => neighbourhoodOf(this.cabling, node)));
  }

  /**
   * A search reads every host, so a large fabric is divided into districts of neighbouring racks. A new tenant tries a few
   * before the whole fabric. Districts take turns so that they fill evenly, and a turn is a run of tenants because a
   * district that has just been read is still in the CPU's cache.
   */
  *districtsAfter(bookings: number): Generator<Forest> {
    const districts = (this.#districts ??= this.#divide());
    const first = Math.floor(bookings / TENANTS_IN_A_TURN);
    for (let i = 0; districts.length > 1 && i < DISTRICTS_TRIED; i++)
      yield present(districts[(first + i) % districts.length])();
  }

  #divide(): (() => Forest)[] {
    const count = Math.ceil(this.hosts.length / DISTRICT_HOSTS);
    const size = Math.ceil(this.racks.length / count);
    return range(0, this.racks.length, size).map((start) => {
      const racks = new Set(this.racks.slice(start, start + size).map(({ node }) => node));
      let forest: Forest | undefined;
      return () => (forest ??= new Forest(this.ground, racks));
    });
  }

  /** Trees of paths come last, and are made for the occasion, around the racks that `favourites` lists first. */
  *layers(favourites: () => Switch[]): Generator<Tree[]> {
    yield* this.#layers;
    if (!this.#needsPaths) return;
    const roots = favourites().slice(0, PATH_ROOTS);
    for (let k = 1; k <= PATHS; k++) yield roots.map((root) => pathTree(this.cabling, root, k, roots));
  }
}

const explored = new WeakMap<ReadonlySet<Link>, Forest>();

/** The fabric is explored once, and again after a link fails or returns. */
export function forestOf(ledger: Ledger): Forest {
  const forest = explored.get(ledger.dead) ?? new Forest({ fabric: ledger.fabric, dead: ledger.dead });
  explored.set(ledger.dead, forest);
  return forest;
}
