/**
 * The shortest paths between two sites, taken a hop at a time. No host can tell which of several parallel ports a switch
 * will choose for a flow, so all that can be the same hop are one stage.
 */
import { present } from '../../model/errors.js';
import { peerOf, type Fabric, type Link, type Port, type Switch } from '../../model/fabric.js';
import type { Work } from '../../model/work.js';
import type { Site } from './multipath.js';
import { numberOf, Trunks, type Ways } from './trunks.js';

export interface Stage {
  ports: Port[];
  /** The sites that send across it, and those that it leads to. */
  senders: Set<Site>;
  receivers: Set<Site>;
  /** The switches at its far end. Stages that end at the same switches have the same array. */
  next: Switch[];
}

/** The routes to one site. A large fabric has a million pairs of sites, so routes share all but their first stage. */
interface Routes {
  /** By the number of the site that sends. */
  firsts: (Stage | undefined)[];
  /** By the switches at which a stage ends. */
  rests: Map<Switch[], Stage[]>;
}

export class Stages {
  readonly #trunks: Trunks;
  /** By the numbers of their ports. */
  readonly #stages = new Map<string, Stage>();
  readonly #ends = new Map<string, Switch[]>();
  /** By the number of the site that receives. */
  readonly #routes: Routes[] = [];

  private constructor(fabric: Fabric, dead: ReadonlySet<Link>) {
    this.#trunks = new Trunks(fabric, dead);
  }

  /** A site's number is its place in `sites`. */
  static *explore(fabric: Fabric, dead: ReadonlySet<Link>, sites: Site[]): Work<Stages> {
    const stages = new Stages(fabric, dead);
    for (const to of sites) {
      stages.#routes.push(stages.#routesTo(to, sites));
      yield;
    }
    return stages;
  }

  get all(): Stage[] {
    return [...this.#stages.values()];
  }

  between(from: number, to: number): Stage[] {
    const { firsts, rests } = present(this.#routes[to]);
    const first = firsts[from];
    return first ? [first, ...present(rests.get(first.next))] : [];
  }

  #routesTo(to: Site, sites: Site[]): Routes {
    const ways = this.#trunks.waysTo(to.leaves);
    const rests = new Map<Switch[], Stage[]>();
    const restAfter = ({ next, receivers }: Stage): Stage[] => {
      receivers.add(to);
      const known = rests.get(next);
      if (known) return known;
      const stage = this.#stageFrom(next, ways);
      const rest = stage ? [stage, ...restAfter(stage)] : [];
      rests.set(next, rest);
      return rest;
    };
    const firsts = sites.map((from, number) => {
      const first = this.#stageFrom(from.leaves, ways, this.#routes.at(-1)?.firsts[number]);
      first?.senders.add(from);
      if (first) for (const { senders } of restAfter(first)) senders.add(from);
      return first;
    });
    return { firsts, rests };
  }

  /** A site's first stage is nearly always the same for every destination, and `likely` saves looking it up. */
  #stageFrom(switches: Switch[], ways: Ways, likely?: Stage): Stage | undefined {
    const numbers = this.#trunks.nearerAt(switches, ways).sort((a, b) => a - b);
    const isLikely =
      likely?.ports.length === numbers.length && likely.ports.every((port, i) => numberOf(port) === numbers[i]);
    if (isLikely) return likely;
    return numbers.length ? this.#stageOf(numbers) : undefined;
  }

  #stageOf(numbers: number[]): Stage {
    const key = numbers.join();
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
