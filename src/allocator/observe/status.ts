/** The allocator's state, as the HTTP API shows it. */
import { describeTenant, type TenantDescription } from '../../binding/describe.js';
import { planSwitch, type PortPlan } from '../../binding/ports.js';
import { score } from '../../binding/score.js';
import { lacksAgent, nodesOf, uplinkOf, type FabricNode, type Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Verdict } from './monitor.js';
import type { Outages } from '../../placement/ledger.js';
import type { ReportedCount } from '../control/control.js';
import type { Running } from '../control/running.js';
import { occupantsOf } from '../control/states.js';

export interface TenantStatus extends TenantDescription {
  /** Every host and switch of its tree enforces its newest state. */
  enforced: boolean;
  rebinding: boolean;
  /** A silent host or switch that keeps it in the queue that it has. */
  pinnedBy?: string | undefined;
  attached: number;
  /** `tx` is reserved traffic, of which `outside` was for the gateways. `bestEffort` is what it sent besides. */
  usage: { tx: number; rx: number; outside: number; bestEffort: number; factor: number };
  score: number;
  verdict: Verdict;
  /** Intervals in which it wanted its guarantee and did not get it. */
  shortfalls: number;
}

export interface NodeStatus {
  name: string;
  responsive: boolean;
  /** It enforces its newest state. */
  current: boolean;
  problems: string[];
}

/** What a host sent in the last interval. `unidentified` is the part of `bestEffort` that was neither its own nor a tenant's. */
export interface Sending {
  reserved: number;
  control: number;
  bestEffort: number;
  unidentified: number;
}

export interface HostStatus extends NodeStatus {
  connected: boolean;
  datapath?: string | undefined;
  uplink: { name: string; speed: number };
  slots: number;
  freeSlots: number;
  unmanaged: string[];
  /** Absent for a host that is silent, or that does not tell the kinds of traffic apart. */
  sending?: Sending | undefined;
}

export interface Status extends Outages {
  intervalMs: number;
  tenants: TenantStatus[];
  services: TenantStatus[];
  hosts: HostStatus[];
  gateways: (HostStatus & { agent: boolean })[];
  switches: NodeStatus[];
  ports: PortPlan[];
  problems: string[];
}

/** A tenant shows as dedicated once all its hosts tag for its queue, until the first of them is told to stop. */
export function tenantStatus({ control, monitor }: Running, tenant: Tenant): TenantStatus {
  const { fabric, leases, peers } = control;
  const nowMs = performance.now();
  const lease = leases.of(tenant);
  const total = (key: ReportedCount) => control.reportedTotalOf(tenant, key, nowMs);
  const { verdict, shortfalls } = monitor.of(tenant.spec.name);
  const factor = control.usageFactorOf(tenant, nowMs);
  return {
    ...describeTenant(fabric, tenant, lease?.phase === 'dedicated' ? lease.binding : undefined),
    enforced: [...tenant.hosts.keys(), ...nodesOf(tenant.links.keys())].every((node) => control.isCurrent(node)),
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
  const all = [...running.control.tenants.values()].map((tenant) => tenantStatus(running, tenant));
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
    ports: switches.flatMap((device) => planSwitch(fabric, device, (link) => occupantsOf(ledger, leases, link))),
    ...ledger.outages,
    problems: control.problems,
  };
}
