import type { Host } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';
import type { Address } from '../protocol/messages.js';
import type { HostDesire } from './host-peer.js';

/** Adds what a host needs to partition its limited tenants' guarantees: whom to ask, and where. */
export function withPeers(
  desire: HostDesire,
  host: Host,
  tenantOf: (name: string) => Tenant | undefined,
  addressOf: (host: Host) => Address | undefined,
  key: string,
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
    return { ...entry, totalVms: tenant.spec.vms, peers: peers.map(({ name }) => name) };
  });
  return { ...desire, tenants, feedback: { key, addresses } };
}
