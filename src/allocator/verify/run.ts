/**
 * allocator/verify/ has agents send test traffic to each other, to find out whether the real network is as the fabric file says.
 *
 * One verification. It probes each path, and with `load` it then fills each path, and overloads each port, one at a time.
 */
import { max, min, sum } from 'd3-array';
import { messageOf, present } from '../../model/errors.js';
import type { Host, Port, Switch } from '../../model/fabric.js';
import { multipathOf } from '../../placement/paths/multipath.js';
import type { Finding, Verification } from '../../protocol/api/verification.js';
import type { Situation } from '../control/situation.js';
import { planQueues } from '../states/port-plans.js';
import { changedOn, lostOn, mixedAt, slowOn, type PortResult } from './findings.js';
import { DRAIN_MS, load, type Agents, type Loaded, type Mix } from './loads.js';
import { Paths, speedOf, type Flow, type Path } from './paths.js';

const PATHS_AT_ONCE = 16;
/** Of a path's stated speed: what it is sent, which leaves room for framing, and the least that must arrive. */
const SPEED = { sent: 0.97, least: 0.85 };
/** A protected class is sent this part of what its weight gives it, so none of it should be lost. */
const PROTECTED_PART = 0.7;
const KEPT = 0.9;
const BEHIND = 0.2;
/**
 * A result that fails is tried again, for twice as long each time. A host that was busy for a moment can spoil one, and
 * a deep buffer can hold all of a short load.
 */
const LOAD_MS = 400;
const LAST_LOAD_MS = 1600;

type PathResult = Verification['paths'][number];

export class Run {
  state: Verification['state'] = 'planned';
  readonly #paths: Map<Path, PathResult>;
  readonly #overloads: [Port, Flow[]][] = [];
  readonly #results: PortResult[] = [];
  readonly #untested: string[] = [];

  constructor(
    private readonly now: Situation,
    private readonly agents: Agents,
    hosts: Host[],
    private readonly withLoad: boolean,
    private readonly findings: Finding[],
  ) {
    const paths = new Paths(multipathOf(now.ledger), hosts);
    this.#paths = new Map(
      paths.covering().map((path) => [path, { from: path.from.name, to: path.to.name, stated: speedOf(path) }]),
    );
    if (!withLoad) {
      this.#untested.push("Without --load, it finds out nothing of speeds, of queues, or of a tunnel's outer header.");
      return;
    }
    const ports = new Set([...this.#paths.keys()].flatMap(({ shares }) => [...shares.keys()]));
    const spared: string[] = [];
    for (const port of ports) {
      if (port.node.kind !== 'switch' || port.node.driver === 'fifo') continue;
      const flows = paths.overloading(port);
      if (flows) this.#overloads.push([port, flows]);
      else spared.push(port.id);
    }
    if (spared.length)
      this.#untested.push(`These hosts cannot overload ${spared.join(', ')}, so the queues there are untested.`);
  }

  get view(): Verification {
    const paths = [...this.#paths].map(([{ shares }, result]) => {
      const seen = this.#results.filter(({ port }) => shares.has(port)).map(({ classes }) => classes);
      return { ...result, classes: seen.find((classes) => classes !== 'apart') ?? seen[0] };
    });
    const loads = this.withLoad ? paths.length + this.#overloads.length : 0;
    const rates = [
      ...paths.map(({ stated }) => stated),
      ...this.#overloads.map(([, flows]) => sum(flows, ({ bps }) => bps)),
    ];
    return {
      state: this.state,
      load: this.withLoad,
      plan: {
        paths: paths.length,
        loads,
        loadMs: LOAD_MS,
        longestLoadMs: LAST_LOAD_MS,
        mostRate: loads ? (max(rates) ?? 0) : 0,
        seconds: Math.ceil(1 + (loads * (LOAD_MS + 1.5 * DRAIN_MS)) / 1000),
      },
      paths,
      ports: this.#results.map(({ port, classes, speedBps }) => ({ port: port.id, classes, speed: speedBps })),
      findings: this.findings,
      untested: this.#untested,
      ok: this.state === 'done' && !this.findings.length,
    };
  }

  /** Never fails. */
  async start(): Promise<void> {
    this.state = 'running';
    try {
      await this.#probePaths();
      if (this.withLoad) {
        const sound = await this.#fillPaths();
        await this.#overloadPorts(sound);
      }
    } catch (error) {
      this.findings.push({
        kind: 'silent',
        ports: [],
        problem: `It could not finish: ${messageOf(error)}.`,
        fix: 'See "qshare status", and run it again.',
      });
    }
    this.state = 'done';
  }

  #pathsWhere(holds: (result: PathResult) => boolean): Path[] {
    return [...this.#paths].flatMap(([path, result]) => (holds(result) ? path : []));
  }

  async #probePaths(): Promise<void> {
    const { control, shared, excess, unreserved, dedicated } = this.now.fabric.dscps;
    const dscps = [control, shared, excess, unreserved, dedicated[0]].filter((dscp) => dscp !== undefined);
    const changes = new Map<Path, string>();
    const waiting = this.#paths.entries();
    const probeNext = async () => {
      for (const [path, result] of waiting) {
        const { arrivals = [] } = await this.agents.ask(path.from, {
          kind: 'probe',
          to: this.agents.addressOf(path.to),
          dscps,
        });
        const seen = dscps.map((dscp, i) => ({ dscp, as: (arrivals[i] ?? []).filter((each) => each !== null) }));
        const changed = seen.flatMap(({ dscp, as }) =>
          as.flatMap((other) => (other === dscp ? [] : `DSCP ${dscp} arrives as ${other}`)),
        );
        // Only a fifo switch makes no use of it.
        const matters = [...path.shares.keys()].some(({ node }) => node.kind === 'switch' && node.driver !== 'fifo');
        result.dscp = changed.length ? 'changed' : seen.some(({ as }) => !as.length) ? 'lost' : 'kept';
        if (changed[0] && matters) changes.set(path, changed[0]);
      }
    };
    await Promise.all(Array.from({ length: PATHS_AT_ONCE }, probeNext));
    const [lost = [], kept = []] = ['lost', 'kept'].map((dscp) => this.#pathsWhere((result) => result.dscp === dscp));
    this.findings.push(
      ...lostOn(lost, [...kept, ...changes.keys()], ({ to }) => this.agents.addressOf(to).port),
      ...changedOn(changes, kept),
    );
  }

  async #tryLoad(flows: Flow[], mix: Mix[], passes: (loaded: Loaded) => boolean): Promise<Loaded> {
    for (let durationMs = LOAD_MS; ; durationMs *= 2) {
      const loaded = await load(this.agents, flows, mix, durationMs);
      if (passes(loaded) || durationMs >= LAST_LOAD_MS) return loaded;
    }
  }

  /** Resolves with the ports that have shown no fault so far. The load is best effort, and so takes from no guarantee where there are queues. */
  async #fillPaths(): Promise<Set<Port>> {
    const slow = new Map<Path, number>();
    const passed: Path[] = [];
    const mix = [{ dscp: this.now.fabric.dscps.unreserved, part: 1 }];
    for (const [path, result] of this.#paths) {
      if (result.dscp === 'lost') continue;
      const leastBps = SPEED.least * result.stated;
      const flows = [{ path, bps: SPEED.sent * result.stated }];
      const { sentBps, deliveredBps, wasOverrun } = await this.#tryLoad(
        flows,
        mix,
        (loaded) => loaded.deliveredBps >= leastBps,
      );
      result.speed = deliveredBps;
      if (deliveredBps >= leastBps) passed.push(path);
      else if (deliveredBps < KEPT * sentBps && !wasOverrun) slow.set(path, deliveredBps);
      else
        this.#untested.push(
          `${result.from} and ${result.to} could not send and count enough to fill the path between them.`,
        );
    }
    this.findings.push(...slowOn(slow, passed));
    const portsOf = (paths: Path[]) => new Set(paths.flatMap(({ shares }) => [...shares.keys()]));
    const faulty = portsOf([...slow.keys(), ...this.#pathsWhere(({ dscp }) => dscp !== 'kept')]);
    const cleared = portsOf(passed.filter((path) => this.#paths.get(path)?.dscp === 'kept'));
    return new Set([...portsOf([...this.#paths.keys()])].filter((port) => cleared.has(port) || !faulty.has(port)));
  }

  async #overloadPorts(sound: Set<Port>): Promise<void> {
    const skipped: string[] = [];
    for (const [port, flows] of this.#overloads) {
      const isSound = flows.every(({ path }) => [...path.shares.keys()].every((other) => sound.has(other)));
      const result = isSound && port.node.kind === 'switch' ? await this.#overload(port, port.node, flows) : undefined;
      if (result) this.#results.push(result);
      else skipped.push(port.id);
    }
    if (skipped.length)
      this.#untested.push(
        `The queues of ${skipped.join(', ')} are untested, since the load did not fill them or met another fault first.`,
      );
    this.findings.push(...mixedAt(this.#results));
  }

  /** Undefined if the port was never short of room. */
  async #overload(port: Port, device: Switch, flows: Flow[]): Promise<PortResult | undefined> {
    const { fabric } = this.now;
    const queues = planQueues(this.now, port);
    const total = sum(queues, ({ weight }) => weight) + device.fixedWeight;
    const guarded = queues
      .filter(({ kind }) => kind !== 'best-effort' && kind !== 'excess')
      .map(({ dscp = fabric.dscps.control, weight }) => ({ dscp, part: (PROTECTED_PART * weight) / total }));
    const lesser = [
      fabric.dscps.unreserved,
      ...queues.flatMap(({ kind, dscp }) => (kind === 'excess' ? (dscp ?? []) : [])),
    ];
    const offeredBps = sum(flows, ({ path, bps }) => bps * (path.shares.get(port) ?? 0));
    const leftOver = offeredBps / port.link.speedBps - sum(guarded, ({ part }) => part);
    const mix = [...guarded, ...lesser.map((dscp) => ({ dscp, part: leftOver / lesser.length }))];
    const keptOf = ({ arrived }: Loaded) => min(arrived.slice(0, guarded.length)) ?? 1;
    const restOf = ({ arrived }: Loaded) => sum(arrived.slice(guarded.length)) / lesser.length;

    const loaded = await this.#tryLoad(flows, mix, (each) => keptOf(each) >= KEPT && restOf(each) < KEPT);
    const [kept, rest] = [keptOf(loaded), restOf(loaded)];
    if (loaded.wasOverrun || (kept >= KEPT && rest >= KEPT)) return undefined;
    const speedBps = Math.round((loaded.deliveredBps * offeredBps) / sum(flows, ({ bps }) => bps));
    const statedBps = port.link.speedBps;
    // Only several hosts together can fill a link that is faster than each of them.
    if (
      speedBps < SPEED.least * statedBps &&
      flows.every(({ path }) => speedOf(path) < statedBps && path.shares.get(port) === 1)
    ) {
      const link = { ...present(flows[0]).path, shares: new Map([[port, 1]]) };
      this.findings.push(...slowOn(new Map([[link, speedBps]]), []));
      return undefined;
    }
    // In one queue, every class loses the same part. The smallest classes have too few packets to show that.
    const guardedShare =
      sum(guarded, ({ part }, i) => part * (loaded.arrived[i] ?? 0)) / sum(guarded, ({ part }) => part);
    const isBehind = guardedShare < (max(loaded.arrived.slice(guarded.length)) ?? 0) - BEHIND;
    const classes = kept >= KEPT ? 'apart' : isBehind ? 'swapped' : 'together';
    return { port, classes, speedBps, kept, rest };
  }
}
