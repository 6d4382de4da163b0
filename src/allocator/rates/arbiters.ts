/** Which hosts divide each port that no host can meter. It depends on the cabling and on who can serve, and on no tenant. */
import { least } from 'd3-array';
import type { Host } from '../../model/fabric.js';
import type { Crossing } from './ports.js';

/** As QS_MAX_ARBITERS and QS_MAX_ARBITRATED in kmod/uapi/rates.h. */
const ARBITERS = 3;
export const MOST_ARBITRATED = 32;

/**
 * A port's arbiters are the least loaded of its neighbours, so a host that comes or goes changes little beyond its own
 * rack. Every port has its first before any has a second.
 */
export function chooseArbiters(crossings: Crossing[], serving: ReadonlySet<Host>): Map<Crossing, Host[]> {
  const chosen = new Map(crossings.map((crossing): [Crossing, Host[]] => [crossing, []]));
  const loads = new Map<Host, number>();
  const loadOf = (host: Host) => loads.get(host) ?? 0;
  for (let round = 0; round < ARBITERS; round++) {
    for (const [{ neighbours }, arbiters] of chosen) {
      const isFree = (host: Host) => serving.has(host) && !arbiters.includes(host) && loadOf(host) < MOST_ARBITRATED;
      // A stranger stands in only for want of any neighbour, or where the whole fabric has only a few hosts.
      const mayStandIn = !arbiters.length || neighbours.length < ARBITERS;
      const host =
        least(neighbours.filter(isFree), loadOf) ??
        (mayStandIn ? least([...serving].filter(isFree), loadOf) : undefined);
      if (!host) continue;
      arbiters.push(host);
      loads.set(host, loadOf(host) + 1);
    }
  }
  return chosen;
}
