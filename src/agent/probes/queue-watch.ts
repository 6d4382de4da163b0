/**
 * Finds queues that never empty, on switches whose counters QShare cannot read. While a tenant sends, its host probes the
 * way to its other hosts in the tenant's own queue. If that queue stands and the tenant has less than its guarantee, it is starved.
 */
import type { HostState, PlacedTenant } from '../../protocol/messages.js';
import type { Prober } from './prober.js';

const PROBES = 20;
const LEAST_GAP_MS = 50;
/** A finding is this late at worst, and the verdict with it. */
const LOST_MS = 150;
/** In one interval. The others have their turn in the next. */
const MOST_WAYS = 16;
/** A queue is long once it holds this much, within these bounds. */
const LONG = { bytes: 256 << 10, leastMs: 0.5, mostMs: 10 };
/** Hosts that borrow on a fifo switch let its queue grow nearly to this. */
const LONG_FIFO_MS = 15;
/** Of the probes: how many must find it long. A dedicated queue is long during every burst, and a shared one should never be. */
const STANDING = { shared: 0.7, dedicated: 0.95 };

interface Way {
  host: string;
  dscp: number;
  longMs: number;
  /** For each of the last probes, whether it found the queue long. */
  findings: boolean[];
}

const keyOf = (dscp: number, host: string) => `${dscp} ${host}`;

export class QueueWatch {
  /** By tenant: the hosts on the way to which its queue has stood for the last interval. */
  stuck = new Map<string, string[]>();
  #ways = new Map<string, Way>();
  #timer: NodeJS.Timeout | undefined;
  #gapMs = 0;
  #turn = 0;

  constructor(
    private readonly self: string,
    private readonly prober: Pick<Prober, 'addressOf' | 'probe'>,
  ) {}

  #stuckOf({ dscp, limited, probed, covers }: PlacedTenant): string[] {
    const least = PROBES * (limited ? STANDING.shared : STANDING.dedicated);
    const isStuck = (host: string) =>
      (this.#ways.get(keyOf(dscp, host))?.findings.filter(Boolean).length ?? 0) >= least;
    return probed ? (covers?.hosts ?? []).filter(isStuck) : [];
  }

  /** Judges the last interval's ways, and chooses the next interval's, among those of the `sending` tenants. */
  aim({ intervalMs, uplink, steering, tenants }: HostState, sending: PlacedTenant[]): void {
    this.stuck = new Map(tenants.map((tenant) => [tenant.name, this.#stuckOf(tenant)]));
    const usualMs = Math.max(LONG.leastMs, Math.min(LONG.mostMs, (LONG.bytes * 8000) / uplink.speedBps));
    const wanted = new Map<string, Way>();
    for (const { dscp, probed, covers, crossesFifo } of sending) {
      // A probe must not take the tag where the tenant's own packets could not.
      const hosts = probed ? (covers?.hosts ?? []).filter((host) => host !== this.self) : [];
      for (const host of hosts) {
        const key = keyOf(dscp, host);
        wanted.set(key, {
          host,
          dscp,
          longMs: crossesFifo ? LONG_FIFO_MS : usualMs,
          findings: this.#ways.get(key)?.findings ?? [],
        });
      }
    }
    const all = [...wanted];
    this.#turn = all.length > MOST_WAYS ? (this.#turn + MOST_WAYS) % all.length : 0;
    this.#ways = new Map([...all.slice(this.#turn), ...all.slice(0, this.#turn)].slice(0, MOST_WAYS));

    const controlDscp = steering?.controlDscp ?? 0;
    const gapMs = this.#ways.size ? Math.max(LEAST_GAP_MS, intervalMs / PROBES) : 0;
    if (gapMs !== this.#gapMs) {
      this.stop();
      this.#gapMs = gapMs;
      if (gapMs) this.#timer = setInterval(() => this.#probeAll(controlDscp), gapMs).unref();
    }
    // This finds the shortest trip, which the others are measured against.
    for (const { host } of this.#ways.values()) void this.#probe(host, controlDscp);
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#gapMs = 0;
  }

  #probeAll(controlDscp: number): void {
    for (const { host, dscp, longMs, findings } of this.#ways.values()) {
      void this.#probe(host, dscp).then(async (echo) => {
        // If control traffic is lost too, it is the agent or a firewall that does not answer.
        findings.push(echo ? echo.delayMs > longMs : (await this.#probe(host, controlDscp)) !== undefined);
        if (findings.length > PROBES) findings.shift();
      });
    }
  }

  async #probe(host: string, dscp: number) {
    const address = this.prober.addressOf(host);
    return address && this.prober.probe(address, dscp, LOST_MS).catch(() => undefined);
  }
}
