/** A host's VMs, as `qshare vm list` shows them. */
import { present } from '../model/errors.js';
import type { Mode } from '../protocol/mode.js';
import type { Problem } from '../protocol/problems/problem.js';
import {
  COUNTERS,
  linksOf,
  type Counters,
  type DatapathName,
  type Installed,
  type InstalledVm,
  type VmSettings,
} from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import type { RateCounters } from './datapath/rates.js';
import { BEST_EFFORT, isVirtual } from './datapath/steering.js';
import { isUncovered, type Attachment, type Memory } from './memory.js';
import { isFirewallLink } from './sources/proxmox-files.js';
import type { Unenforceable } from './sources/unenforceable.js';
import { HOST_BULK, UNIDENTIFIED } from './steering/names.js';

const MOST_ABSENT = 4096;

export interface ListedVm extends Pick<Attachment, 'id' | 'addresses' | 'macs' | 'domain'> {
  interface: string;
  tenant: string;
  present: boolean;
  /** Of all that the VM sends. Its best effort counts as sent once it has joined its tenant's queue for that. */
  counters?: Counters;
  /** Parts of `counters.txBytes`. */
  bestEffortBytes?: number;
  outsideBytes?: number;
  /** The VM's tenant has `vms: auto` and no place for it, so the VM has only best effort. */
  uncovered?: true;
  /** Why QShare never sees its traffic. */
  unenforceable?: string;
}

/** Traffic of no one VM. A service, or on a gateway a tenant, has `reserved` traffic. */
export interface ListedClass {
  kind: 'control' | 'host' | 'unidentified' | 'best-effort' | 'reserved';
  tenant?: string;
  counters: Counters;
}

export interface VmList {
  vms: ListedVm[];
  classes: ListedClass[];
  /** Taps and veths that belong to no tenant. Their traffic is unidentified, and so best effort. */
  unmanaged: string[];
  /** The sum of `control`, `host` and `unidentified`. */
  system?: Counters | undefined;
  /** As the fabric has it. */
  uplink?: { name: string; speed: number } | undefined;
  /** The devices that have the queues, such as a bond's members, each with the speed that is counted on. */
  links?: { name: string; speed: number }[] | undefined;
  datapath: DatapathName;
  /** Absent until an allocator has said. */
  mode?: Mode | undefined;
  /** Never in a mode other than `enforce`. */
  enforced: boolean;
  /** Whether the agent is connected to an allocator. */
  connected: boolean;
  /** Datagrams that claimed to be another agent's feedback, and were not. */
  refusedFeedback: number;
  rateControl: RateCounters;
  problems: string[];
  /** The same problems, each with its code and its cure. */
  diagnoses: (Problem & { cure: string })[];
}

/** In `off`, the kernel has no host to say which the links are, so the caller gives their ifindexes. */
export function unmanagedOf({ host, vms }: Installed, interfaces: NetworkInterface[], links: number[] = []): string[] {
  const uplink = host?.settings.uplink;
  const managed = new Set([
    uplink,
    ...links,
    ...[...(host ? linksOf(host.settings) : []), ...vms].map(({ ifindex }) => ifindex),
  ]);
  return interfaces
    .filter(
      ({ kind, ifindex, master }) =>
        ['tun', 'veth', 'macvtap'].includes(kind) && !managed.has(ifindex) && (!master || master !== uplink),
    )
    .map(({ name }) => name)
    .filter((name) => !isFirewallLink(name));
}

/** Interfaces that were attached by hand, and that the host does not have just now. */
export function absentOf({ attachments }: Memory, { vms }: Installed): string[] | undefined {
  const labels = new Set(vms.map(({ label }) => label));
  const absent = [...attachments.keys()].filter((name) => !labels.has(name) && !attachments.get(name)?.domain);
  return absent.length ? absent.slice(0, MOST_ABSENT) : undefined;
}

function linksFor(state: Memory['state'], { host }: Installed, names: Map<number, string>): VmList['links'] {
  const stated = state ? (state.links ?? [state.uplink]) : [];
  return (host ? linksOf(host.settings) : []).map(({ ifindex, speedBps }) => {
    const name = names.get(ifindex) ?? String(ifindex);
    return { name, speed: stated.find((link) => link.name === name)?.speedBps ?? speedBps };
  });
}

function sumOf(parts: Partial<Counters>[]): Counters {
  const sum = {} as Counters;
  for (const name of COUNTERS) sum[name] = parts.reduce((total, part) => total + (part[name] ?? 0), 0);
  return sum;
}

/** For a VM that the kernel does not have, since the mode is `off`. */
export const withNoCounts = (vm: VmSettings): InstalledVm => ({ ...vm, counters: sumOf([]) });

function countsOf({ counters, sightings }: InstalledVm, outside: InstalledVm | undefined) {
  const { bestEffortBytes: bytes = 0, bestEffortPackets: packets = 0 } = sightings ?? {};
  const bestEffort = { offeredBytes: bytes, offeredPackets: packets, txBytes: bytes, txPackets: packets };
  return {
    counters: sumOf([counters, bestEffort, outside?.counters ?? {}]),
    bestEffortBytes: bytes,
    outsideBytes: outside?.counters.txBytes ?? 0,
  };
}

const detailsOf = ({ id, addresses, macs, domain }: Partial<Attachment> = {}) => ({ id, addresses, macs, domain });

function classesOf({ host, vms }: Installed): ListedClass[] {
  const outside = new Set(vms.map(({ steering }) => steering?.outside));
  const virtuals = vms.filter(({ ifindex }) => isVirtual(ifindex) && !outside.has(ifindex));
  const reserved = new Map<string, Counters[]>();
  const bestEffort = virtuals.flatMap(({ tenant, label, counters }): ListedClass[] => {
    if (tenant !== BEST_EFFORT) {
      reserved.set(tenant, [...(reserved.get(tenant) ?? []), counters]);
      return [];
    }
    // Beside a fifo switch, the kernel counts all that arrives here.
    if (label === HOST_BULK) return [{ kind: 'host', counters: { ...counters, rxBytes: 0, rxPackets: 0 } }];
    return [
      label === UNIDENTIFIED ? { kind: 'unidentified', counters } : { kind: 'best-effort', tenant: label, counters },
    ];
  });
  return [
    ...(host ? [{ kind: 'control' as const, counters: host.counters }] : []),
    ...[...reserved].map(([tenant, parts]) => ({ kind: 'reserved' as const, tenant, counters: sumOf(parts) })),
    ...bestEffort,
  ];
}

export function listVms(
  memory: Memory,
  installed: Installed,
  interfaces: NetworkInterface[],
  unenforceable: Unenforceable[],
  links: number[],
) {
  const { attachments, state } = memory;
  const names = new Map(interfaces.map(({ ifindex, name }) => [ifindex, name]));
  const byIfindex = new Map(installed.vms.map((vm) => [vm.ifindex, vm]));
  const real = installed.vms.filter(({ ifindex }) => !isVirtual(ifindex));
  const labels = new Set(real.map(({ label }) => label));
  const classes = classesOf(installed);
  const reasons = new Map(unenforceable.map((nic) => [nic.interface, nic.reason]));
  return {
    vms: [
      ...real.map((vm) => ({
        interface: names.get(vm.ifindex) ?? vm.label,
        tenant: vm.tenant,
        present: true,
        ...countsOf(vm, byIfindex.get(vm.steering?.outside ?? 0)),
        ...detailsOf(attachments.get(vm.label)),
        ...(isUncovered(memory, vm.tenant, vm.label) && { uncovered: true as const }),
        ...(reasons.has(vm.label) && { unenforceable: present(reasons.get(vm.label)) }),
      })),
      ...[...attachments]
        .filter(([name]) => !labels.has(name))
        .map(([name, { tenant }]) => ({ interface: name, tenant, present: false })),
      ...unenforceable
        .filter(({ code }) => code === 'bypassing-nic')
        .map(({ interface: name, tenant, reason }) => ({
          interface: name,
          tenant,
          present: false,
          unenforceable: reason,
        })),
    ],
    classes,
    unmanaged: unmanagedOf(installed, interfaces, links),
    system: installed.host && sumOf(classes.flatMap(({ tenant, counters }) => (tenant === undefined ? counters : []))),
    uplink: state && { name: state.uplink.name, speed: state.uplink.speedBps },
    links: linksFor(state, installed, names),
  };
}
