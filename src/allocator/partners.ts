import type { Host } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';
import type { Address } from '../protocol/messages.js';
import type { HostDesire } from './host-peer.js';

export interface Directory {
  key: string;
  tenantOf: (name: string) => Tenant | undefined;
  addressOf: (host: Host) => Address | undefined;
  ceilingOf: (tenant: Tenant) => number | undefined;
}

/** Adds what a host needs to partition its limited tenants' guarantees: whom to ask, where, and how far to probe. */
export function withPeers(
  desire: HostDesire,
  host: Host,
  { key, tenantOf, addressOf, ceilingOf }: Directory,
): HostDesire {
  const addresses: Record<string, Address> = {};
  const tenants = desire.tenants.map((entry) => {
    const tenant = entry.limited && tenantOf(entry.name);
    if (!tenant) return entry;
    const peers = [...tenant.hosts.keys()].filter((peer) => peer !== host);
    for (const peer of peers) {
      const address = addressOf(peer);
      if (address) addresses[peer.name] = address;
    }
    return { ...entry, totalVms: tenant.spec.vms, peers: peers.map(({ name }) => name), ceiling: ceilingOf(tenant) };
  });
  return { ...desire, tenants, feedback: { key, addresses } };
}
