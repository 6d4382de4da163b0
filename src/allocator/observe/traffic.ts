/** Who sends what, and which ports are full. Hosts count that while they only observe too, and on every kind of switch. */
import { sort, sum } from 'd3-array';
import { hostsAndGatewaysOf, peerOf } from '../../model/fabric.js';
import type { FullPort, Sender, Traffic } from '../../protocol/api/answers.js';
import type { Loads } from './loads.js';
import { usedBpsOf } from './ports.js';
import type { View } from './view.js';

const MOST_LISTED = 20;

/** The busiest first. */
export function sendersOf({ fabric, peers, tenants, inventory }: View): Sender[] {
  const nowMs = performance.now();
  const senders = new Map<string, Sender>();
  const add = (kind: Sender['kind'], name: string, tx: number, rx: number) => {
    const { tx: sent = 0, rx: received = 0 } = senders.get(`${kind} ${name}`) ?? {};
    senders.set(`${kind} ${name}`, { name, kind, tx: sent + tx, rx: received + rx });
  };
  for (const host of hostsAndGatewaysOf(fabric)) {
    const peer = peers.host(host);
    if (!peer.report || !peer.connected(nowMs)) continue;
    const { tenants: counted, others, links = [] } = peer.report;
    const linkRxBps = sum(links, ({ rxBps }) => rxBps);
    // What a gateway counts for a tenant is on its way to that tenant's VMs, whose hosts count it too.
    if (host.gateway) {
      add(
        'gateway',
        host.name,
        sum(links, ({ txBps }) => txBps),
        linkRxBps,
      );
      continue;
    }
    for (const { name: given, txBps, rxBps, bestEffortBps = 0 } of counted) {
      const name = inventory.nameOf(given);
      const spec = tenants.get(name)?.spec;
      add(spec ? (spec.service ? 'service' : 'tenant') : 'pool', name, txBps + bestEffortBps, rxBps);
    }
    const restRxBps = Math.max(0, linkRxBps - sum(counted, ({ rxBps }) => rxBps));
    add('host', host.name, (others?.hostBps ?? 0) + (others?.controlBps ?? 0), restRxBps);
    add('unidentified', host.name, others?.unidentifiedBps ?? 0, 0);
  }
  return sort(
    senders.values(),
    ({ tx, rx }) => -Math.max(tx, rx),
    ({ tx }) => -tx,
  ).filter(({ tx, rx }) => tx || rx);
}

function fullPortsOf(view: View, loads: Loads): FullPort[] {
  return [...view.fabric.ports.values()].flatMap((port) => {
    const measured = usedBpsOf(view, port, loads);
    const used = measured ?? Math.min(loads.leastBpsOf(port), loads.speedBpsOf(port));
    if (!loads.isFull(port, used)) return [];
    return { port: port.id, to: peerOf(port).id, speed: loads.speedBpsOf(port), used, measured: measured !== null };
  });
}

export function trafficOf(view: View, loads: Loads): Traffic {
  const fullPorts = sort(
    fullPortsOf(view, loads),
    ({ measured }) => !measured,
    ({ used, speed }) => -used / speed,
  );
  return { senders: sendersOf(view).slice(0, MOST_LISTED), fullPorts: fullPorts.slice(0, MOST_LISTED) };
}
