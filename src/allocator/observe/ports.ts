/** What a port carries, for what leaves by it. */
import { planPort } from '../../binding/ports.js';
import { peerOf, type Port } from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import type { PortView } from '../../protocol/api/views.js';
import { occupantsOf } from '../control/states.js';
import { sendingOf } from './status.js';
import type { View } from './view.js';

/** A switch's own count, or else what the host at either end reports of its tenants. */
export function usedBpsOf(view: View, port: Port): number | null {
  const { monitor, control } = view;
  const measured = monitor.measureOf(port)?.sentBps;
  if (measured !== undefined) return measured;
  const host = [port.node, peerOf(port).node].find((node) => node.kind === 'host');
  const peer = host && control.peers.host(host);
  if (!peer?.connected(performance.now())) return null;
  const sending = host === port.node ? sendingOf(view, host) : undefined;
  if (sending) return sending.reserved + sending.control + sending.bestEffort;
  return peer.report?.tenants.reduce((sum, { txBps, rxBps }) => sum + (host === port.node ? txBps : rxBps), 0) ?? 0;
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
