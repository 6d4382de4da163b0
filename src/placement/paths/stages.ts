/**
 * The shortest paths between two sites, taken a hop at a time. No host can tell which of several parallel ports a switch
 * will choose for a flow, so all that can be the same hop are one stage.
 */
import { peerOf, type Fabric, type Link, type Port, type Switch } from '../../model/fabric.js';
import type { Site } from './multipath.js';
import { Trunks, type Ways } from './trunks.js';

export interface Stage {
  ports: Port[];
  /** The sites that send across it, and those that it leads to. */
  senders: Set<Site>;
  receivers: Set<Site>;
  /** The switches at its far end. Stages that end at the same switches have the same array. */
  next: Switch[];
}

export class Stages {
  readonly #trunks: Trunks;
  /** By the numbers of their ports. */
  readonly #stages = new Map<string, Stage>();
  readonly #ends = new Map<string, Switch[]>();
  /** By the site that sends, and then by the one that receives. */
  readonly #routes: Map<Site, Map<Site, Stage[]>>;

  constructor(fabric: Fabric, dead: ReadonlySet<Link>, sites: Site[]) {
    this.#trunks = new Trunks(fabric, dead);
    this.#routes = new Map(sites.map((site) => [site, new Map<Site, Stage[]>()]));
    for (const to of sites) {
      const ways = this.#trunks.waysTo(to.leaves);
      const known = new Map<Switch[], Stage[]>();
      for (const from of sites) {
        const route = this.#routeFrom(from.leaves, ways, known);
        this.#routes.get(from)?.set(to, route);
        for (const { senders, receivers } of route) {
          senders.add(from);
          receivers.add(to);
        }
      }
    }
  }

  get all(): Stage[] {
    return [...this.#stages.values()];
  }

  between(from: Site, to: Site): Stage[] {
    return this.#routes.get(from)?.get(to) ?? [];
  }

  #routeFrom(switches: Switch[], ways: Ways, known: Map<Switch[], Stage[]>): Stage[] {
    const numbers = this.#trunks.nearerAt(switches, ways);
    if (!numbers.length) return [];
    const stage = this.#stageOf(numbers);
    const rest = known.get(stage.next) ?? this.#routeFrom(stage.next, ways, known);
    known.set(stage.next, rest);
    return [stage, ...rest];
  }

  #stageOf(numbers: number[]): Stage {
    const key = numbers.sort((a, b) => a - b).join();
    const known = this.#stages.get(key);
    if (known) return known;
    const ports = numbers.map((number) => this.#trunks.portOf(number));
    const ends = [...new Set(ports.map((port) => peerOf(port).node))].filter((node) => node.kind === 'switch');
    const names = String(ends.map(({ name }) => name).sort());
    const stage: Stage = { ports, senders: new Set(), receivers: new Set(), next: this.#ends.get(names) ?? ends };
    this.#ends.set(names, stage.next);
    this.#stages.set(key, stage);
    return stage;
  }
}
