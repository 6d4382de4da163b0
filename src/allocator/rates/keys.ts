/** The keys with which hosts sign their feedback and their probes. */
import { createHmac } from 'node:crypto';
import type { Host } from '../../model/fabric.js';

export interface Secrets {
  key: string;
  /** For what many hosts hold alike. It changes when a host is revoked. */
  shared: { secret: string };
  /** No host gets `key` itself, but one for each of its peers, so that it cannot pose as another. Those on rosters share one. */
  pairwise: boolean;
  /** Its name, and its enrolled key, so that a machine that is replaced loses its keys for feedback too. */
  identityOf: (host: Host) => string;
}

const derive = (key: string, ...identities: string[]) =>
  createHmac('sha256', key).update(identities.sort().join(' ')).digest('hex').slice(0, 32);

export function keyBetween({ key, pairwise, identityOf }: Secrets, host: Host, peer: Host): string | undefined {
  return pairwise ? derive(key, identityOf(host), identityOf(peer)) : undefined;
}

/** `key` is for the peers with which the host has none of their own. Only a host that has such peers `sharesKey`. */
export function keysOf({ key, shared, pairwise, identityOf }: Secrets, host: Host, sharesKey: boolean) {
  return {
    key: pairwise ? (sharesKey ? derive(shared.secret, '*') : derive(key, identityOf(host))) : key,
    probeToken: derive(shared.secret).slice(0, 16),
  };
}
