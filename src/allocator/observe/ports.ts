/** What a port carries, for what leaves by it. */
import { planPort } from '../../binding/ports.js';
import { peerOf, type Port } from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import type { PortView } from '../../protocol/api/views.js';
import { occupantsOf } from '../control/states.js';
import { Loads } from './loads.js';
import type { View } from './view.js';

/** A switch's own count, or else that of the host at either end. */
export function usedBpsOf({ monitor, control }: View, port: Port, loads = new Loads(control)): number | null {
  return monitor.measureOf(port)?.sentBps ?? loads.measuredBpsOf(port) ?? null;
}

export function viewPort(view: View, port: Port): PortView {
  const { fabric, ledger, leases } = view.control;
  const { link, node } = port;
  const measured = view.monitor.measureOf(port);
  const planned = node.kind === 'switch' ? planPort(fabric, port, node, occupantsOf(ledger, leases, link)) : [];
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
    queues: planned.map((queue) => {
      const { sentBps: sent, drops } =
        (queue.kind === 'best-effort'
          ? measured?.bestEffort
          : measured?.queues.find(({ index }) => index === queue.index)) ?? {};
      return { ...queue, sent, drops };
    }),
  };
}
