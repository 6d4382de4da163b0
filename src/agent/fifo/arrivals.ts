/** What reaches this host that no sender has claimed: from a gateway with no agent, a host whose agent is dead, or a spray. */
import { readFile } from 'node:fs/promises';
import { largePairBpsAt, type Claims } from '../../protocol/fifo.js';
import type { HostState } from '../../protocol/messages.js';
import type { InstalledVm } from '../datapath/datapath.js';
import type { PairCount } from '../datapath/lanes.js';
import { BEST_EFFORT } from '../datapath/steering.js';
import { HOST_BULK } from '../steering/names.js';

const GAP_MS = 110;
/** A mean over longer than this says nothing of the present. */
const STALE_MS = 1000;
/** Fewer bytes than this say nothing of how a hash divides them. */
const TELLING_BYTES = 1 << 20;

const receivedBy = (link: string) =>
  readFile(`/sys/class/net/${link}/statistics/rx_bytes`, 'utf8').then(Number, () => NaN);

export class Arrivals {
  latest: Omit<Claims, 'sending'> = { unknownBps: 0, scatteredBps: 0 };
  #last = { atMs: -Infinity, bytes: 0, pairs: new Map<number, number>() };
  #linkBytes: number[] = [];

  isDue(nowMs: number): boolean {
    return nowMs - this.#last.atMs > GAP_MS;
  }

  /** `received` are the pairs that the kernel counts, and `isClaimed` says whether a sender asks about one. */
  async sample(
    state: HostState,
    vms: InstalledVm[],
    received: PairCount[],
    isClaimed: (pair: number) => boolean,
    atMs: number,
  ) {
    // A tenant that has a queue crosses no fifo switch.
    const dedicated = new Set(
      state.tenants.flatMap(({ name, limited, reservationBps }) => (!limited && reservationBps ? name : [])),
    );
    const signOf = ({ tenant, label }: InstalledVm) =>
      tenant === BEST_EFFORT && label === HOST_BULK ? 1 : -Number(dedicated.has(tenant));
    const bytes = vms.reduce((sum, vm) => sum + signOf(vm) * vm.counters.rxBytes, 0);
    const last = this.#last;
    const pairs = new Map(received.map(({ id, bytes: count }) => [id, count]));
    const elapsedMs = atMs - last.atMs;
    const bpsOf = (count: number) => (elapsedMs < STALE_MS ? Math.round((Math.max(0, count) * 8000) / elapsedMs) : 0);
    let unknownBps = bpsOf(bytes - last.bytes);
    let largeBps = 0;
    for (const [id, count] of pairs) {
      const bps = bpsOf(count - (last.pairs.get(id) ?? 0));
      if (isClaimed(id)) unknownBps = Math.max(0, unknownBps - bps);
      else if (bps > largePairBpsAt(state.uplink.speedBps)) largeBps += bps;
    }
    this.#last = { atMs, bytes, pairs };
    this.latest = { unknownBps, scatteredBps: Math.max(0, unknownBps - largeBps), shares: await this.#shares(state) };
  }

  /** Some drivers bring their counts up to date only once a second, so the last telling ones stand. */
  async #shares({ links = [] }: HostState): Promise<number[] | undefined> {
    if (links.length < 2) return undefined;
    const counts = await Promise.all(links.map(({ name }) => receivedBy(name)));
    const grown = counts.map((count, i) => count - (this.#linkBytes[i] ?? NaN));
    const total = grown.reduce((sum, bytes) => sum + bytes, 0);
    if (total >= 0 && total < TELLING_BYTES) return this.latest.shares;
    this.#linkBytes = counts;
    return grown.every((bytes) => bytes >= 0) ? grown.map((bytes) => Number((bytes / total).toFixed(3))) : undefined;
  }
}
