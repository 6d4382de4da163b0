/** A host's VMs, as `qshare vm list` and the allocator are told of them. */
import type { Counters, DatapathName, Installed } from '../datapath/datapath.js';
import type { NetworkInterface } from '../netlink/route.js';
import type { KnownVm } from '../protocol/messages.js';
import type { Details, Memory } from './memory.js';

export interface VmList {
  vms: ({ interface: string; tenant: string; present: boolean; counters?: Counters } & Details)[];
  /** Taps and veths that belong to no tenant. Their traffic counts as the host's. */
  unmanaged: string[];
  system?: Counters | undefined;
  /** As the fabric has it. */
  uplink?: { name: string; speed: number } | undefined;
  datapath: DatapathName;
  enforced: boolean;
  /** To an allocator. */
  connected: boolean;
  /** Datagrams that claimed to be another agent's feedback, and were not. */
  refusedFeedback: number;
  problems: string[];
}

export function unmanagedOf({ host, vms }: Installed, interfaces: NetworkInterface[]): string[] {
  const uplink = host?.settings.uplink;
  const managed = new Set([uplink, ...vms.map(({ ifindex }) => ifindex)]);
  return interfaces
    .filter(
      ({ kind, ifindex, master }) =>
        ['tun', 'veth'].includes(kind) && !managed.has(ifindex) && (!master || master !== uplink),
    )
    .map(({ name }) => name);
}

export function knownVmsOf({ details, vmNames }: Memory, { vms }: Installed): KnownVm[] | undefined {
  const known = vms.flatMap(({ label, tenant }) =>
    details?.has(label) ? { tenant, vm: vmNames.get(label), ...details.get(label) } : [],
  );
  return known.length ? known : undefined;
}

export function listVms({ attachments, details, state }: Memory, installed: Installed, interfaces: NetworkInterface[]) {
  const names = new Map(interfaces.map(({ ifindex, name }) => [ifindex, name]));
  const labels = new Set(installed.vms.map(({ label }) => label));
  return {
    vms: [
      ...installed.vms.map(({ ifindex, label, tenant, counters }) => ({
        interface: names.get(ifindex) ?? label,
        tenant,
        present: true,
        counters,
        ...details?.get(label),
      })),
      ...[...attachments]
        .filter(([name]) => !labels.has(name))
        .map(([name, tenant]) => ({ interface: name, tenant, present: false })),
    ],
    unmanaged: unmanagedOf(installed, interfaces),
    system: installed.host?.counters,
    uplink: state && { name: state.uplink.name, speed: state.uplink.speedBps },
  };
}
