/** The rates of each kind of traffic over the last interval, as the allocator is told them. */
import type { HostState, Report } from '../../protocol/messages.js';
import type { Installed } from '../datapath/datapath.js';
import { BEST_EFFORT, isVirtual } from '../datapath/steering.js';
import { HOST_BULK, outsideNameOf, UNIDENTIFIED } from '../steering/names.js';
import { UsageMeter } from './usage.js';

const CONTROL = ':control';
const MOST_UNDECLARED = 16;
const CHATTER_BPS = 20_000;
const bestEffortOf = (label: string) => `${BEST_EFFORT} ${label}`;

export class TrafficMeter {
  readonly #meter = new UsageMeter();

  sample({ host, vms }: Installed, nowMs: number): void {
    const senders = vms.map((vm) => (vm.tenant === BEST_EFFORT ? { ...vm, tenant: bestEffortOf(vm.label) } : vm));
    this.#meter.sample(host ? [...senders, { ifindex: 0, tenant: CONTROL, counters: host.counters }] : senders, nowMs);
  }

  isSending(tenant: string): boolean {
    return (this.#meter.rates.get(tenant)?.txBps ?? 0) > CHATTER_BPS;
  }

  wasHeld(tenant: string): boolean {
    return [tenant, outsideNameOf(tenant)].some((key) => this.#meter.rates.get(key)?.held);
  }

  /** A service counts as attached once its host has a class for it. */
  tenantsOf(
    { vms }: Installed,
    state: HostState | undefined,
    undeclared: ReadonlyMap<string, string[]>,
    stuck: ReadonlyMap<string, string[]>,
  ): Report['tenants'] {
    const placed = new Set(state?.tenants.map(({ name }) => name));
    const attached = new Map<string, number>();
    for (const { tenant, ifindex } of vms) {
      if (!isVirtual(ifindex) || placed.has(tenant)) attached.set(tenant, (attached.get(tenant) ?? 0) + 1);
    }
    return [...attached].map(([name, count]) => {
      const inside = this.#meter.rates.get(name);
      const outside = this.#meter.rates.get(outsideNameOf(name));
      return {
        name,
        attached: count,
        txBps: (inside?.txBps ?? 0) + (outside?.txBps ?? 0),
        rxBps: inside?.rxBps ?? 0,
        drops: (inside?.drops ?? 0) + (outside?.drops ?? 0),
        limitDrops: inside?.limitDrops,
        outsideBps: outside?.txBps,
        bestEffortBps: this.#meter.rates.get(bestEffortOf(name))?.txBps,
        undeclared: undeclared.get(name)?.slice(0, MOST_UNDECLARED),
        ...(stuck.get(name)?.length && { stuck: stuck.get(name) }),
      };
    });
  }

  get others(): Report['others'] {
    const bpsOf = (key: string) => this.#meter.rates.get(key)?.txBps ?? 0;
    return {
      controlBps: bpsOf(CONTROL),
      hostBps: bpsOf(bestEffortOf(HOST_BULK)),
      unidentifiedBps: bpsOf(bestEffortOf(UNIDENTIFIED)),
    };
  }
}
