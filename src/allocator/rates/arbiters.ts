/** Which hosts divide each port that no host can meter. The choice depends on the cabling and on who can serve, and on no tenant. */
import { group, least } from 'd3-array';
import { hostsAndGatewaysOf, type Host } from '../../model/fabric.js';
import { QS_MAX_ARBITERS, QS_MAX_ARBITRATED } from '../../model/kernel/constants.js';
import { atOnce } from '../../model/work.js';
import type { UnmeteredPort } from '../../protocol/rates.js';
import type { Situation } from '../control/situation.js';
import { remembered } from '../states/remembered.js';
import { Crossings, safeBpsOf, type Crossing } from './ports.js';

/**
 * A port's arbiters are the least loaded of its neighbours, so a host that comes or goes changes little beyond its own
 * rack. Every port has its first before any has a second.
 */
export function chooseArbiters(crossings: Crossing[], serving: ReadonlySet<Host>): Map<Crossing, Host[]> {
  const chosen = new Map(crossings.map((crossing): [Crossing, Host[]] => [crossing, []]));
  const loads = new Map<Host, number>();
  const loadOf = (host: Host) => loads.get(host) ?? 0;
  for (let round = 0; round < QS_MAX_ARBITERS; round++) {
    for (const [{ neighbours }, arbiters] of chosen) {
      const isFree = (host: Host) => serving.has(host) && !arbiters.includes(host) && loadOf(host) < QS_MAX_ARBITRATED;
      // A stranger stands in only for want of any neighbour, or where the whole fabric has only a few hosts.
      const mayStandIn = !arbiters.length || neighbours.length < QS_MAX_ARBITERS;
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

/** A crossing as its senders are told of it. Two that have the same `text` tell them the same. */
export interface Arbitrated {
  crossing: Crossing;
  arbiters: Host[];
  port: UnmeteredPort;
  text: string;
}

export interface Arbitration {
  crossings: Crossings;
  /** By the name of the crossing. */
  byName: Map<string, Arbitrated>;
  byArbiter: Map<Host, { crossing: Crossing }[]>;
}

function chooseIn({ fabric, inventory, ledger, modes }: Situation, crossings: Crossings) {
  const canServe = (host: Host) => inventory.addressOf(host) && modes.of(host) === 'enforce' && !ledger.isCutOff(host);
  const chosen = chooseArbiters(crossings.all, new Set(hostsAndGatewaysOf(fabric).filter(canServe)));
  const jobs = [...chosen].flatMap(([crossing, arbiters]) => arbiters.map((arbiter) => ({ arbiter, crossing })));
  const described = [...chosen].map(([crossing, arbiters]) => {
    const { name, speedBps, quietBps, hasClasses } = crossing;
    const port = { name, speedBps, quietBps, hasClasses, arbiters: arbiters.map((host) => host.name) };
    return {
      crossing,
      arbiters,
      port,
      text: JSON.stringify([port, arbiters.map((host) => inventory.addressOf(host))]),
    };
  });
  return { crossings, described, byArbiter: group(jobs, ({ arbiter }) => arbiter) };
}

/** Gives a function for the arbitration as it is now. That is the same object for as long as senders would be told the same. */
export function arbitrationOf(now: Situation): () => Arbitration {
  const choiceNow = remembered(
    () => [now.ledger.dead, now.inventory.addressVersion, now.modes],
    () => chooseIn(now, atOnce(Crossings.of(now.ledger))),
  );
  return remembered(
    () => [choiceNow(), now.ledger],
    (last: Arbitration | undefined) => {
      const { crossings, described, byArbiter } = choiceNow();
      const all = described.map(({ crossing, arbiters, port, text }): Arbitrated => {
        const safeBps = safeBpsOf(now.ledger, crossing);
        return { crossing, arbiters, port: { ...port, safeBps }, text: `${text} ${safeBps}` };
      });
      const isSame = ({ port, text }: Arbitrated) => last?.byName.get(port.name)?.text === text;
      if (last?.crossings === crossings && all.every(isSame)) return last;
      return { crossings, byName: new Map(all.map((each) => [each.port.name, each])), byArbiter };
    },
  );
}
