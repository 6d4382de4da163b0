import { createHmac } from 'node:crypto';
import type { Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Address } from '../../protocol/messages.js';
import type { HostDesire } from './host-peer.js';

export interface Directory {
  key: string;
  /** For what many hosts hold alike. It changes when a host is revoked. */
  shared: { secret: string };
  /** No host gets `key` itself, but one for each of its peers, so that it cannot pose as another. Those on rosters share one. */
  pairwise: boolean;
  tenantOf: (name: string) => Tenant | undefined;
  addressOf: (host: Host) => Address | undefined;
  /** Its name, and its enrolled key, so that a machine that is replaced loses its keys for feedback too. */
  identityOf?: (host: Host) => string;
  ceilingOf: (tenant: Tenant) => number | undefined;
  /** Hosts that every other must be able to reach, whatever their tenants. */
  everyone?: Host[];
}

const derive = (key: string, ...identities: string[]) =>
  createHmac('sha256', key).update(identities.sort().join(' ')).digest('hex').slice(0, 32);

/** Adds what a host needs to partition its limited tenants' guarantees: whom to ask, where, and how far to probe. */
export function withPeers(
  desire: HostDesire,
  host: Host,
  { key, shared, pairwise, tenantOf, addressOf, identityOf = ({ name }) => name, ceilingOf, everyone = [] }: Directory,
): HostDesire {
  const addresses = new Map<string, Address & { key?: string }>();
  const introduce = (peer: Host) => {
    const address = addressOf(peer);
    if (!address || addresses.has(peer.name)) return;
    addresses.set(peer.name, pairwise ? { ...address, key: derive(key, identityOf(host), identityOf(peer)) } : address);
  };
  const hasRoster = desire.fifo?.roster !== undefined || desire.tenants.some(({ roster }) => roster);
  for (const peer of desire.fifo?.roster ? [] : everyone) if (peer !== host) introduce(peer);
  const tenants = desire.tenants.map((entry) => {
    const tenant = (entry.limited || entry.probed) && !host.gateway && tenantOf(entry.name);
    if (!tenant) return entry;
    const peers = entry.roster ? [] : [...tenant.hosts.keys()].filter((peer) => peer !== host);
    peers.forEach(introduce);
    if (!entry.limited) return entry;
    return { ...entry, totalVms: tenant.spec.vms, peers: peers.map(({ name }) => name), ceiling: ceilingOf(tenant) };
  });
  return {
    ...desire,
    tenants,
    feedback: {
      key: pairwise ? (hasRoster ? derive(shared.secret, '*') : derive(key, identityOf(host))) : key,
      probeToken: derive(shared.secret).slice(0, 16),
      addresses: Object.fromEntries(addresses),
    },
  };
}
