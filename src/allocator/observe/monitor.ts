/**
 * The guarantee monitor. A tenant under its reservation may only want less. It is starved if its queue on some port
 * never ran empty and still sent too little, or if its host drops its packets on an uplink too slow for what it reserves.
 * Where a switch has no counters to read, its hosts' probes tell whether its queue ever ran empty.
 */
import { group } from 'd3-array';
import type { Step } from '../../binding/leases.js';
import { peerOf, uplinkOf, type Port, type Switch } from '../../model/fabric.js';
import { overUplinks, reservedOn } from '../../model/hose.js';
import type { Tenant } from '../../model/tenant.js';
import type { Verdict } from '../../protocol/api/answers.js';
import type { Peak, Rebinding, Shortfall } from '../../protocol/api/views.js';
import type { Report } from '../../protocol/messages.js';
import type { PortMeasure } from '../../switches/driver.js';
import type { Logger } from '../../system/log.js';
import { mapInSlices } from '../../system/time.js';
import type { Situation } from '../control/situation.js';
import { planQueues } from '../states/port-plans.js';

const MET_SHARE = 0.9;
/** In the shared queue, a tenant that sends less than this is not waiting for anything. */
const ACTIVE_SHARE = 0.02;
/** A host probes for all of its shared tenants at once. A tenant that sends no more than this has nothing in the queue. */
const CHATTER_BPS = 20_000;
const KEPT_SAMPLES = 90;
const KEPT_REBINDINGS = 10;
const MOST_WAYS_NAMED = 10;
const LEAST_GAP_MS = 900;
/** Hosts report at the same moment, so by then a tenant's other hosts have said what they sent and received. */
const OTHER_REPORTS_MS = 100;

interface Starved {
  tenant: string;
  shortfall: Shortfall;
}

export class Watch {
  verdict: Verdict = 'wanted-less';
  /** Intervals in which the tenant wanted its guarantee and did not get it, since this allocator began to lead. */
  shortfalls = 0;
  starvedAt: Shortfall[] = [];
  peak: Peak = { rate: 0, reserved: 0 };
  /** The peak's rate as a percentage of its reservation, the oldest first. */
  readonly history: number[] = [];
  readonly rebindings: Rebinding[] = [];
}

function keep<T>(list: T[], item: T, most: number): void {
  list.push(item);
  if (list.length > most) list.shift();
}

const shareOf = ({ rate, reserved }: Peak) => rate / (reserved || Infinity);

function peakOf({ fabric, peers }: Situation, tenant: Tenant, nowMs: number): Peak {
  let peak = { rate: 0, reserved: 0 };
  for (const host of tenant.hosts.keys()) {
    const { txBps = 0, rxBps = 0 } = peers.host(host).usageOf(tenant.spec.name, nowMs) ?? {};
    const { outBps, inBps } = reservedOn(fabric, tenant, host);
    for (const [rate, reserved] of [
      [txBps, outBps],
      [rxBps, inBps],
    ] as const) {
      if (reserved && (!peak.reserved || rate / reserved > peak.rate / peak.reserved)) peak = { rate, reserved };
    }
  }
  return peak;
}

function starvedAtHosts({ fabric, peers, ledger }: Situation, tenant: Tenant, nowMs: number): Shortfall[] {
  return [...tenant.hosts.keys()].flatMap((host) => {
    const peer = peers.host(host);
    const usage = peer.usageOf(tenant.spec.name, nowMs);
    const reserved = reservedOn(fabric, tenant, host).outBps;
    const tooSlow =
      (peer.report?.speedBps ?? Infinity) < overUplinks(fabric, host, (uplink) => ledger.reservedBps(uplink));
    return tooSlow && usage?.drops && usage.txBps < MET_SHARE * reserved
      ? { port: uplinkOf(host).id, rate: usage.txBps, reserved }
      : [];
  });
}

/** Probes cannot tell which port has the queue, so this names the last on the way. */
function starvedOnTheWay({ fabric, peers, leases }: Situation, tenant: Tenant, peak: Peak, nowMs: number): Shortfall[] {
  // A dedicated queue that was seen empty once in the interval may have had its full rate the rest of the time.
  const metShare = leases.of(tenant)?.phase === 'dedicated' ? MET_SHARE ** 2 : MET_SHARE;
  if (peak.rate >= metShare * peak.reserved) return [];
  const shortfalls = [...tenant.hosts.keys()].flatMap((host) => {
    const { stuck = [], txBps: rate = 0 } = peers.host(host).usageOf(tenant.spec.name, nowMs) ?? {};
    const reserved = reservedOn(fabric, tenant, host).outBps;
    return (rate > CHATTER_BPS ? stuck : []).flatMap((name) => {
      const to = fabric.hosts.get(name);
      return to ? { port: peerOf(uplinkOf(to)).id, rate, reserved, from: host.name } : [];
    });
  });
  return shortfalls.slice(0, MOST_WAYS_NAMED);
}

export class Monitor {
  readonly #watches = new Map<string, Watch>();
  /** By switch: its last measurement, and whom that found starved. */
  readonly #readings = new Map<string, { ports: Map<string, PortMeasure>; starved: Starved[] }>();
  readonly #measuring = new Set<string>();
  #lookedMs = -Infinity;
  /** Tenants whose hosts have just reported a standing queue. */
  readonly #suspects = new Set<string>();

  constructor(
    private readonly situation: () => Situation,
    private readonly log: Logger,
  ) {}

  /** What the monitor knows of tenants outlasts a reload, and its readings of switches do not. */
  forgetSwitches(): void {
    this.#readings.clear();
  }

  of(name: string): Watch {
    const watch = this.#watches.get(name) ?? new Watch();
    this.#watches.set(name, watch);
    return watch;
  }

  measureOf({ node, name }: Port): PortMeasure | undefined {
    return this.#readings.get(node.name)?.ports.get(name);
  }

  note({ lease: { tenant, binding }, phase }: Step): void {
    if (!tenant || (phase !== 'dedicated' && phase !== 'demoting')) return;
    const at = new Date().toISOString();
    const rebinding: Rebinding =
      phase === 'dedicated'
        ? { at, queue: phase, dscp: binding.dscp }
        : { at, queue: 'shared', dscp: this.situation().fabric.dscps.shared };
    keep(this.of(tenant.spec.name).rebindings, rebinding, KEPT_REBINDINGS);
  }

  /** Probes have taken most of an interval to find a standing queue, so its tenant does not wait for the next look. */
  hear({ tenants }: Report): void {
    const isWaiting = this.#suspects.size > 0;
    for (const { name, stuck } of tenants) if (stuck?.length) this.#suspects.add(name);
    if (!isWaiting && this.#suspects.size) setTimeout(() => this.#lookAtSuspects(), OTHER_REPORTS_MS).unref();
  }

  #lookAtSuspects(): void {
    const now = this.situation();
    const nowMs = performance.now();
    for (const name of this.#suspects) {
      const tenant = now.tenants.get(name);
      if (!tenant || this.of(name).verdict === 'starved') continue;
      const peak = peakOf(now, tenant, nowMs);
      const starvedAt = starvedOnTheWay(now, tenant, peak, nowMs);
      if (starvedAt.length) this.#judge(name, peak, starvedAt);
    }
    this.#suspects.clear();
  }

  /** Judges by the measurements that have come in since last time, so a slow switch holds up no verdict. */
  async look(): Promise<void> {
    const now = this.situation();
    const nowMs = performance.now();
    if (nowMs - this.#lookedMs < LEAST_GAP_MS) return;
    this.#lookedMs = nowMs;
    const found = [...this.#readings.values()].flatMap((reading) => reading.starved.splice(0));
    const starved = group(found, ({ tenant }) => tenant);
    for (const name of this.#watches.keys()) if (!now.tenants.has(name)) this.#watches.delete(name);
    await mapInSlices(now.tenants, ([name, tenant]) => {
      const peak = peakOf(now, tenant, nowMs);
      this.#judge(name, peak, [
        ...(starved.get(name) ?? []).map(({ shortfall }) => shortfall),
        ...starvedAtHosts(now, tenant, nowMs),
        ...starvedOnTheWay(now, tenant, peak, nowMs),
      ]);
      const watch = this.of(name);
      if (watch.verdict === 'starved') watch.shortfalls++;
      keep(watch.history, Math.round(100 * shareOf(peak)), KEPT_SAMPLES);
    });
    for (const device of now.fabric.switches.values()) void this.#measure(now, device);
  }

  #judge(name: string, peak: Peak, starvedAt: Shortfall[]): void {
    const watch = this.of(name);
    const verdict = starvedAt.length ? 'starved' : shareOf(peak) >= MET_SHARE ? 'met' : 'wanted-less';
    if (verdict === 'starved' && watch.verdict !== verdict)
      this.log.warn({ tenant: name, starvedAt }, 'it wants its guarantee, and is not getting it');
    Object.assign(watch, { verdict, peak, starvedAt });
  }

  async #measure(now: Situation, device: Switch): Promise<void> {
    if (this.#measuring.has(device.name)) return;
    this.#measuring.add(device.name);
    const measures = await now.peers.switch(device).measure();
    this.#measuring.delete(device.name);
    if (!measures) return void this.#readings.delete(device.name);

    const ports = new Map(measures.map((measure) => [measure.name, measure]));
    const starved = device.ports.flatMap((port) =>
      (ports.get(port.name)?.queues ?? []).flatMap(({ index, backloggedBps: rate }) => {
        if (rate === undefined) return [];
        const planned = planQueues(now, port);
        const {
          kind,
          reserved = 0,
          tenants = [],
        } = planned.find((queue) => queue.index === index && queue.kind !== 'best-effort') ?? {};
        const isWaiting = ({ peak }: Watch) => kind === 'dedicated' || peak.rate >= ACTIVE_SHARE * peak.reserved;
        if (rate >= MET_SHARE * reserved) return [];
        return tenants
          .filter((name) => isWaiting(this.of(name)))
          .map((tenant) => ({ tenant, shortfall: { port: port.id, rate, reserved } }));
      }),
    );
    this.#readings.set(device.name, { ports, starved });
  }
}
