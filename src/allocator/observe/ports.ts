/** What a port carries, for what leaves by it. */
import { peerOf, type Port } from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import type { PortView } from '../../protocol/api/views.js';
import { planQueues } from '../states/port-plans.js';
import { Loads } from './loads.js';
import type { View } from './view.js';

/** A switch's own count, or else that of the host at either end. */
export function usedBpsOf(view: View, port: Port, loads = new Loads(view)): number | null {
  return view.monitor.measureOf(port)?.sentBps ?? loads.measuredBpsOf(port) ?? null;
}

export function viewPort(view: View, port: Port): PortView {
  const { ledger, leases } = view;
  const { link } = port;
  const measured = view.monitor.measureOf(port);
  return {
    port: port.id,
    to: peerOf(port).id,
    speed: link.speedBps,
    reserved: ledger.reservedBps(port),
    used: usedBpsOf(view, port),
    dead: ledger.dead.has(link),
    tenants: ledger.tenantsOn(link).map((tenant) => ({
      name: tenant.spec.name,
      reserved: reservedAt(tenant, port),
      queue: leases.of(tenant)?.phase === 'dedicated' ? 'dedicated' : 'shared',
    })),
    queues: planQueues(view, port).map((queue) => {
      const { sentBps: sent, drops } =
        (queue.kind === 'best-effort'
          ? measured?.bestEffort
          : measured?.queues.find(({ index }) => index === queue.index)) ?? {};
      return { ...queue, sent, drops };
    }),
  };
}
