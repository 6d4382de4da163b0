/** What each of the fabric's links to this host has carried, by the devices' own counters. */
import type { Report } from '../../protocol/messages.js';
import type { Carried } from '../datapath/netlink/route.js';
import type { FabricLink } from '../uplink.js';

export class LinkMeter {
  #last: { atMs: number; carried: ReadonlyMap<number, Carried> } | undefined;
  /** By ifindex. */
  #rates = new Map<number, { txBps: number; rxBps: number }>();

  /** `carried` is by ifindex. A device's first reading is only a baseline. */
  sample(carried: ReadonlyMap<number, Carried>, nowMs: number): void {
    const last = this.#last;
    this.#last = { atMs: nowMs, carried };
    this.#rates = new Map();
    for (const [ifindex, now] of carried) {
      const before = last?.carried.get(ifindex);
      if (!last || !before) continue;
      // Some drivers start their counters again when the link is reset.
      const bps = (counter: keyof Carried) =>
        Math.round((Math.max(0, now[counter] - before[counter]) * 8000) / Math.max(1, nowMs - last.atMs));
      this.#rates.set(ifindex, { txBps: bps('txBytes'), rxBps: bps('rxBytes') });
    }
  }

  ratesOf(links: FabricLink[]): NonNullable<Report['links']> {
    return links.map(({ devices, ...link }) => {
      const sum = (way: 'txBps' | 'rxBps') =>
        devices.reduce((bps, ifindex) => bps + (this.#rates.get(ifindex)?.[way] ?? 0), 0);
      return { ...link, txBps: sum('txBps'), rxBps: sum('rxBps') };
    });
  }
}
