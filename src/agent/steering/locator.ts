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
import { isVirtual } from '../datapath/steering.js';
import { vmIdOf, type Details, type Memory } from '../memory.js';
import type { Surroundings } from './surroundings.js';

/** Switches forget a MAC after five minutes, and then flood what is sent to it. */
const SILENT_MS = 240_000;
/** A guest that has not sent from a MAC for this long has stopped using it. */
const DISUSED_MS = 30_000;
/** More than the broadcasts that every idle VM gets. */
const STREAM_BPS = 1e6;

interface Speech {
  packets: number;
  atMs: number;
  isWithdrawn: boolean;
}

/** An interface that has lately sent from MACs that lead nowhere, because others are declared for it. */
export type ChangedMacs = Pick<InstalledVm, 'ifindex' | 'tenant' | 'label'> & { macs: string[] };

export function learnsIps({ addresses = [] }: Details = {}): boolean {
  return !addresses.some(isIpv6) || addresses.every(isIpv6);
}

export class Locator {
  /** By ifindex and MAC. */
  #speech = new Map<string, Speech>();
  #sampledMs = 0;
  #received = new Map<number, { bytes: number; atMs: number }>();

  /**
   * Call it at each interval. A stream to a MAC that has long been silent is flooded to every port, with its tag. ARP
   * keeps that from happening to an honest guest. Such a MAC is withdrawn until it speaks.
   */
  sample(vms: InstalledVm[], { details }: Memory, nowMs: number): void {
    const speech = new Map<string, Speech>();
    for (const { ifindex, label, counters, sightings } of vms) {
      const before = this.#received.get(ifindex);
      const isStreamedTo = before && (counters.rxBytes - before.bytes) * 8000 > STREAM_BPS * (nowMs - before.atMs);
      const sighted = new Map(sightings?.macs.map(({ address, packets }) => [address, packets]));
      for (const mac of new Set([...(details?.get(label)?.macs ?? []), ...sighted.keys()])) {
        const [known, packets = 0] = [this.#speech.get(`${ifindex} ${mac}`), sighted.get(mac)];
        const last =
          known && (!packets || packets === known.packets) ? known : { packets, atMs: nowMs, isWithdrawn: false };
        last.isWithdrawn ||= isStreamedTo === true && nowMs - last.atMs > SILENT_MS;
        speech.set(`${ifindex} ${mac}`, last);
      }
    }
    this.#speech = speech;
    this.#sampledMs = nowMs;
    this.#received = new Map(vms.map(({ ifindex, counters }) => [ifindex, { bytes: counters.rxBytes, atMs: nowMs }]));
  }

  /** `undeclared` has the MACs of `changed`, by tenant. */
  locate(
    vms: InstalledVm[],
    { details, vmNames }: Memory,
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
      const { addresses, macs: declared = macvtaps.get(ifindex), domain } = details?.get(label) ?? {};
      const isHeard = (mac: string) => !this.#speech.get(`${ifindex} ${mac}`)?.isWithdrawn;
      const [sentFrom = [], deliveredTo = []] = [sightings?.macs, sightings?.ips].map((list) =>
        list?.map(({ address }) => address).sort(),
      );
      const otherMacs = sentFrom.filter(
        (mac) => isMac(mac) && isUnicastMac(mac) && !hostMacs.has(mac) && !declared?.includes(mac),
      );
      const isInUse = (mac: string) =>
        this.#sampledMs - (this.#speech.get(`${ifindex} ${mac}`)?.atMs ?? Infinity) < DISUSED_MS;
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
      return [
        {
          tenant,
          id: vmIdOf({ details }, label),
          vm: vmNames.get(label),
          addresses,
          macs,
          learned: learned.length ? learned : undefined,
          domain,
        },
      ];
    });
    return { known: known.length ? known : undefined, undeclared, changed };
  }
}
