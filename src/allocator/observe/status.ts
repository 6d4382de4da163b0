/**
 * allocator/observe/ answers questions about the running fabric, and changes nothing.
 *
 * The allocator's state, as the HTTP API shows it.
 */
import { describeTenant } from '../../binding/describe.js';
import { planSwitch } from '../../binding/ports.js';
import { score } from '../../binding/score.js';
import { lacksAgent, peerOf, uplinkOf, type FabricNode, type Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { HostStatus, NodeStatus, Sending, Status, TenantStatus } from '../../protocol/api/answers.js';
import type { ReportedCount } from '../control/control.js';
import type { Running } from '../control/running.js';
import { occupantsOf } from '../control/states.js';
import { Checkup } from './health.js';
import { straysOf } from './uncovered.js';

/** A tenant shows as dedicated once all its hosts tag for its queue, until the first of them is told to stop. */
export function tenantStatus(running: Running, tenant: Tenant, checkup = new Checkup(running)): TenantStatus {
  const { control, monitor } = running;
  const { fabric, leases, peers } = control;
  const nowMs = performance.now();
  const lease = leases.of(tenant);
  const total = (key: ReportedCount) => control.reportedTotalOf(tenant, key, nowMs);
  const { verdict, shortfalls } = monitor.of(tenant.spec.name);
  const factor = control.usageFactorOf(tenant, nowMs);
  const { state, gaps, uncovered, unpinned, degraded } = checkup.of(tenant);
  return {
    ...describeTenant(fabric, tenant, lease?.phase === 'dedicated' ? lease.binding : undefined),
    unpinned,
    degraded,
    uncovered: uncovered.length ? uncovered : undefined,
    enforced: state === 'enforced',
    health: state,
    gaps,
    rebinding: leases.moving(tenant),
    pinnedBy: peers.silentNode(tenant.links.keys(), nowMs)?.name,
    attached: total('attached'),
    usage: {
      tx: total('txBps'),
      rx: total('rxBps'),
      outside: total('outsideBps'),
      bestEffort: total('bestEffortBps'),
      factor,
    },
    score: Math.round(score(tenant, factor)),
    verdict,
    shortfalls,
  };
}

export function tenantsAndServicesOf(running: Running): Pick<Status, 'tenants' | 'services'> {
  const checkup = new Checkup(running);
  const all = [...running.control.tenants.values()].map((tenant) => tenantStatus(running, tenant, checkup));
  return { tenants: all.filter(({ service }) => !service), services: all.filter(({ service }) => service) };
}

export function sendingOf({ control }: Running, host: Host): Sending | undefined {
  const peer = control.peers.host(host);
  const { tenants = [], others } = peer.report ?? {};
  if (!others || !peer.connected(performance.now())) return undefined;
  return {
    reserved: tenants.reduce((sum, { txBps }) => sum + txBps, 0),
    control: others.controlBps,
    bestEffort: tenants.reduce(
      (sum, { bestEffortBps = 0 }) => sum + bestEffortBps,
      others.hostBps + others.unidentifiedBps,
    ),
    unidentified: others.unidentifiedBps,
  };
}

export function statusOf(running: Running): Status {
  const { control } = running;
  const { fabric, ledger, leases, peers } = control;
  const nowMs = performance.now();
  const nodeStatus = (node: FabricNode): NodeStatus => {
    const peer = peers.of(node);
    return { name: node.name, responsive: peer.responsive(nowMs), current: peer.current, problems: peer.problems };
  };
  const hostStatus = (host: Host): HostStatus => ({
    ...nodeStatus(host),
    connected: peers.host(host).connected(nowMs),
    datapath: peers.host(host).report?.datapath,
    uplink: { name: uplinkOf(host).name, speed: uplinkOf(host).link.speedBps },
    links: host.ports.map((port) => ({ name: port.name, to: peerOf(port).id, speed: port.link.speedBps })),
    bond: host.bond,
    slots: host.slots,
    freeSlots: ledger.freeSlots(host),
    unmanaged: peers.host(host).report?.unmanaged ?? [],
    sending: sendingOf(running, host),
  });
  const switches = [...fabric.switches.values()];
  return {
    intervalMs: control.timing.intervalMs,
    ...tenantsAndServicesOf(running),
    hosts: [...fabric.hosts.values()].map(hostStatus),
    gateways: [...fabric.gateways.values()].map((gateway) => ({ ...hostStatus(gateway), agent: !lacksAgent(gateway) })),
    switches: switches.map(nodeStatus),
    strays: straysOf(control),
    ports: switches.flatMap((device) => planSwitch(fabric, device, (link) => occupantsOf(ledger, leases, link))),
    ...ledger.outages,
    problems: control.problems,
  };
}
