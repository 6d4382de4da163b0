/** From the allocator's state and the attachments to what the kernel should have. */
import type { HostState } from '../protocol/messages.js';
import type { TenantSettings, VmSettings } from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import type { Attachments } from './memory.js';
import { sendersOf, unplacedSettingsOf } from './steering/senders.js';

/** An attachment goes by name, so it covers an interface that is made again. It also stays with one that is renamed. */
export function desiredVms(
  attachments: Attachments,
  interfaces: NetworkInterface[],
  installed: VmSettings[],
): VmSettings[] {
  const labels = new Map(installed.map(({ ifindex, label }) => [ifindex, label]));
  return interfaces.flatMap(({ ifindex, name }) => {
    const label = attachments.has(name) ? name : (labels.get(ifindex) ?? '');
    const tenant = attachments.get(label)?.tenant;
    return tenant ? [{ ifindex, tenant, label }] : [];
  });
}

/** All but best effort, which steering/plan.ts weighs against them. */
export function desiredTenants(state: HostState, vms: VmSettings[]): TenantSettings[] {
  const senders = sendersOf(state);
  const names = new Set([...senders.keys(), ...vms.map(({ tenant }) => tenant)]);
  return [...names].map((name) => senders.get(name)?.settings ?? unplacedSettingsOf(state, name));
}
