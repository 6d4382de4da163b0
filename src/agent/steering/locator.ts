/**
 * Where this host's VMs are, as the allocator is told it. What the operator has declared is believed, and a guest cannot
 * add to it. For a VM with nothing declared, the host learns the MACs that it sends from, and the IPs that a router
 * delivers to it. The allocator refuses those that are someone else's.
 */
import { isMac, isUnicastMac } from '../../model/addresses.js';
import { isIpv6 } from '../../model/ip.js';
import type { KnownVm } from '../../protocol/messages.js';
import type { InstalledVm } from '../datapath/datapath.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';
import { isVirtual, type Sighting } from '../datapath/steering.js';
import { vmIdOf, type Attachment, type Attachments } from '../memory.js';
import type { Surroundings } from './surroundings.js';

/** Switches forget a MAC after five minutes, and then flood what is sent to it. */
const SILENT_MS = 240_000;
/** A guest that has not sent from a MAC for this long has stopped using it. */
const DISUSED_MS = 30_000;
/** More than the broadcasts that every idle VM gets. */
const STREAM_BPS = 1e6;

/** When a VM last sent from one MAC, and how many packets it had sent from it by then. */
interface MacUse {
  packets: number;
  atMs: number;
  isWithdrawn: boolean;
}

/** An interface that has lately sent from MACs that lead nowhere, because others are declared for it. */
export type ChangedMacs = Pick<InstalledVm, 'ifindex' | 'tenant' | 'label'> & { macs: string[] };

export function learnsIps({ addresses = [] }: Partial<Attachment> = {}): boolean {
  return !addresses.some(isIpv6) || addresses.every(isIpv6);
}

const addressesIn = (sightings: Sighting[] = []) => sightings.map(({ address }) => address).sort();

export class Locator {
  /** By ifindex and MAC. */
  #uses = new Map<string, MacUse>();
  #sampledMs = 0;
  #received = new Map<number, { bytes: number; atMs: number }>();

  /**
   * Call this at each interval. A stream to a MAC that has long been silent is flooded to every port, with its tag. ARP
   * keeps that from happening to an honest guest. Such a MAC is withdrawn until it speaks.
   */
  sample(vms: InstalledVm[], attachments: Attachments, nowMs: number): void {
    const uses = new Map<string, MacUse>();
    for (const { ifindex, label, counters, sightings } of vms) {
      const before = this.#received.get(ifindex);
      const isStreamedTo = before && (counters.rxBytes - before.bytes) * 8000 > STREAM_BPS * (nowMs - before.atMs);
      const sighted = new Map(sightings?.macs.map(({ address, packets }) => [address, packets]));
      for (const mac of new Set([...(attachments.get(label)?.macs ?? []), ...sighted.keys()])) {
        const known = this.#uses.get(`${ifindex} ${mac}`);
        const packets = sighted.get(mac) ?? 0;
        const last =
          known && (!packets || packets === known.packets) ? known : { packets, atMs: nowMs, isWithdrawn: false };
        last.isWithdrawn ||= isStreamedTo === true && nowMs - last.atMs > SILENT_MS;
        uses.set(`${ifindex} ${mac}`, last);
      }
    }
    this.#uses = uses;
    this.#sampledMs = nowMs;
    this.#received = new Map(vms.map(({ ifindex, counters }) => [ifindex, { bytes: counters.rxBytes, atMs: nowMs }]));
  }

  /** `undeclared` has the MACs of `changed`, by tenant. */
  locate(
    vms: InstalledVm[],
    attachments: Attachments,
    interfaces: NetworkInterface[],
    around: Surroundings | undefined,
  ) {
    const hostMacs = new Set(around && [...around.macs, ...around.localMacs, ...around.routerMacs]);
    const macvtaps = new Map(
      interfaces.flatMap(({ kind, ifindex, mac }) => (kind === 'macvtap' && mac ? [[ifindex, [mac]]] : [])),
    );
    const undeclared = new Map<string, string[]>();
    const changed: ChangedMacs[] = [];
    const known = vms.flatMap(({ ifindex, tenant, label, sightings }): KnownVm[] => {
      if (isVirtual(ifindex)) return [];
      const { vm, addresses, macs: declared = macvtaps.get(ifindex), domain } = attachments.get(label) ?? {};
      const isHeard = (mac: string) => !this.#uses.get(`${ifindex} ${mac}`)?.isWithdrawn;
      const sentFrom = addressesIn(sightings?.macs);
      const deliveredTo = addressesIn(sightings?.ips);
      const otherMacs = sentFrom.filter(
        (mac) => isMac(mac) && isUnicastMac(mac) && !hostMacs.has(mac) && !declared?.includes(mac),
      );
      const isInUse = (mac: string) =>
        this.#sampledMs - (this.#uses.get(`${ifindex} ${mac}`)?.atMs ?? Infinity) < DISUSED_MS;
      const used = declared ? otherMacs.filter(isInUse) : [];
      if (used.length) {
        changed.push({ ifindex, tenant, label, macs: used });
        undeclared.set(tenant, [...(undeclared.get(tenant) ?? []), ...used]);
      }
      const learned = [
        ...(declared ? [] : otherMacs.filter(isHeard)),
        ...deliveredTo.filter((ip) => !addresses?.some((given) => isIpv6(given) === isIpv6(ip))),
      ];
      const macs = declared?.filter(isHeard);
      const id = vmIdOf(attachments, label);
      return [{ tenant, id, vm, addresses, macs, learned: learned.length ? learned : undefined, domain }];
    });
    return { known: known.length ? known : undefined, undeclared, changed };
  }
}
