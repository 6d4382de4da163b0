/**
 * allocator/observe/ answers questions about the running fabric, and changes nothing.
 *
 * The allocator's state, as the HTTP API shows it.
 */
import { sum } from 'd3-array';
import { describeTenant } from '../../binding/describe.js';
import { planSwitch } from '../../binding/ports.js';
import { score } from '../../binding/score.js';
import { lacksAgent, peerOf, uplinkOf, type FabricNode, type Host, type Switch } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { HostStatus, NodeStatus, Sending, Status, TenantStatus } from '../../protocol/api/answers.js';
import { gravityOf } from '../../protocol/api/health.js';
import { failsCheck } from '../../protocol/problems/gaps.js';
import { messagesOf } from '../../protocol/problems/problem.js';
import { mapInSlices } from '../../system/time.js';
import { usageFactorOf } from '../control/situation.js';
import { occupantsOf } from '../states/port-plans.js';
import { Checkup } from './health.js';
import { trafficOf } from './traffic.js';
import { straysOf } from './uncovered.js';
import type { View } from './view.js';

type ReportedCount = 'txBps' | 'rxBps' | 'outsideBps' | 'bestEffortBps' | 'attached';

/** Over the tenant's hosts. */
export function reportedTotalOf({ peers }: View, { hosts, spec }: Tenant, key: ReportedCount, nowMs: number): number {
  return sum(hosts.keys(), (host) => peers.host(host).usageOf(spec.name, nowMs)?.[key]);
}

/** A tenant shows as dedicated once all its hosts tag for its queue, until the first of them is told to stop. */
export function tenantStatus(view: View, tenant: Tenant, checkup = new Checkup(view)): TenantStatus {
  const { fabric, leases, peers, monitor } = view;
  const nowMs = performance.now();
  const lease = leases.of(tenant);
  const total = (key: ReportedCount) => reportedTotalOf(view, tenant, key, nowMs);
  const { verdict, shortfalls } = monitor.of(tenant.spec.name);
  const factor = usageFactorOf(view, tenant, nowMs);
  const { state, gaps, notCovered, uncovered, unpinned, degraded } = checkup.of(tenant);
  return {
    ...describeTenant(fabric, tenant, lease?.phase === 'dedicated' ? lease.binding : undefined),
    unpinned,
    degraded,
    uncovered: uncovered.length ? uncovered : undefined,
    enforced: state === 'enforced',
    health: state,
    gaps,
    notCovered,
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

export function statusesOf(view: View, tenants: Tenant[]): Promise<TenantStatus[]> {
  const checkup = new Checkup(view);
  return mapInSlices(tenants, (tenant) => tenantStatus(view, tenant, checkup));
}

export async function tenantsAndServicesOf(view: View): Promise<Pick<Status, 'tenants' | 'services'>> {
  const all = await statusesOf(view, [...view.tenants.values()]);
  return { tenants: all.filter(({ service }) => !service), services: all.filter(({ service }) => service) };
}

export function sendingOf({ peers }: View, host: Host): Sending | undefined {
  const peer = peers.host(host);
  const { tenants = [], others } = peer.report ?? {};
  if (!others || !peer.connected(performance.now())) return undefined;
  return {
    reserved: sum(tenants, ({ txBps }) => txBps),
    control: others.controlBps,
    bestEffort: sum(tenants, ({ bestEffortBps }) => bestEffortBps) + others.hostBps + others.unidentifiedBps,
    unidentified: others.unidentifiedBps,
  };
}

export async function statusOf(view: View): Promise<Status> {
  const { fabric, ledger, peers } = view;
  const nowMs = performance.now();
  const nodeStatus = (node: FabricNode): NodeStatus => {
    const peer = peers.of(node);
    return {
      name: node.name,
      responsive: peer.responsive(nowMs),
      current: peer.current,
      problems: messagesOf(peer.problems),
    };
  };
  const hostStatus = (host: Host): HostStatus => ({
    ...nodeStatus(host),
    mode: view.modes.of(host),
    connected: peers.host(host).connected(nowMs),
    datapath: peers.host(host).report?.datapath,
    uplink: { name: uplinkOf(host).name, speed: uplinkOf(host).link.speedBps },
    links: host.ports.map((port) => ({ name: port.name, to: peerOf(port).id, speed: port.link.speedBps })),
    bond: host.bond,
    slots: host.slots,
    freeSlots: ledger.freeSlots(host),
    unmanaged: peers.host(host).report?.unmanaged ?? [],
    sending: sendingOf(view, host),
  });
  const portsOf = (device: Switch) => planSwitch(fabric, device, (link) => occupantsOf(view, link));
  const switches = [...fabric.switches.values()];
  const { tenants, services } = await tenantsAndServicesOf(view);
  const checkup = new Checkup(view);
  const problemDetails = checkup.ofFabric();
  return {
    // A change that is on its way passes, so that a monitor does not ring whenever a VM starts.
    ok: ![...tenants, ...services].some(({ health }) => gravityOf(health)) && !problemDetails.some(failsCheck),
    mode: view.modes.fabric,
    intervalMs: view.timing.intervalMs,
    tenants,
    services,
    hosts: await mapInSlices(fabric.hosts.values(), hostStatus),
    gateways: [...fabric.gateways.values()].map((gateway) => ({ ...hostStatus(gateway), agent: !lacksAgent(gateway) })),
    switches: switches.map(nodeStatus),
    strays: straysOf(view),
    ports: (await mapInSlices(switches, portsOf)).flat(),
    ...ledger.outages,
    traffic: trafficOf(view, checkup.loads),
    problems: view.problems,
    problemDetails,
  };
}
