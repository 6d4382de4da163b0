import type { Usage } from '../../binding/score.js';
import type { InstalledVm } from '../datapath/datapath.js';

type Sender = Pick<InstalledVm, 'ifindex' | 'tenant' | 'counters'>;

/** Turns the kernel's counters into each tenant's rates. The first reading is only a baseline, so a restart shows no jump. */
export class UsageMeter {
  rates = new Map<string, Usage & { drops: number; limitDrops: number; held: number }>();
  #last: { atMs: number; vms: Map<number, Sender> } | undefined;

  sample(vms: Sender[], nowMs: number): void {
    const last = this.#last;
    this.#last = { atMs: nowMs, vms: new Map(vms.map((vm) => [vm.ifindex, vm])) };
    if (!last) return;
    this.rates = new Map();
    for (const { ifindex, tenant, counters } of vms) {
      const growth = (counter: 'txBytes' | 'rxBytes' | 'overflowDrops' | 'limitDrops' | 'held') => {
        const before = last.vms.get(ifindex)?.counters[counter] ?? 0;
        // A counter that fell was attached anew, and began at zero.
        return counters[counter] - (before > counters[counter] ? 0 : before);
      };
      const bps = (counter: 'txBytes' | 'rxBytes') =>
        Math.round((growth(counter) * 8000) / Math.max(1, nowMs - last.atMs));
      const { txBps = 0, rxBps = 0, drops = 0, limitDrops = 0, held = 0 } = this.rates.get(tenant) ?? {};
      this.rates.set(tenant, {
        txBps: txBps + bps('txBytes'),
        rxBps: rxBps + bps('rxBytes'),
        drops: drops + growth('overflowDrops'),
        limitDrops: limitDrops + growth('limitDrops'),
        held: held + growth('held'),
      });
    }
  }
}
