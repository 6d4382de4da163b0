/** The allocator's state, as the HTTP API shows it. */
import { describeTenant, type TenantDescription } from '../binding/describe.js';
import { planSwitch, type PortPlan } from '../binding/ports.js';
import { score } from '../binding/score.js';
import { nodesOf, uplinkOf, type FabricNode } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';
import type { Verdict } from '../observe/monitor.js';
import type { Outages } from '../placement/ledger.js';
import type { Running } from './running.js';
import { occupantsOf } from './states.js';

export interface TenantStatus extends TenantDescription {
  /** Every host and switch of its tree enforces its newest state. */
  enforced: boolean;
  rebinding: boolean;
  /** A silent host or switch that keeps it in the queue that it has. */
  pinnedBy?: string | undefined;
  attached: number;
  usage: { tx: number; rx: number; factor: number };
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

export interface Status extends Outages {
  intervalMs: number;
  tenants: TenantStatus[];
  hosts: (NodeStatus & {
    connected: boolean;
    datapath?: string | undefined;
    uplink: { name: string; speed: number };
    slots: number;
    freeSlots: number;
    unmanaged: string[];
  })[];
  switches: NodeStatus[];
  ports: PortPlan[];
  problems: string[];
}

/** A tenant shows as dedicated once all its hosts tag for its queue, until the first of them is told to stop. */
export function tenantStatus({ control, monitor }: Running, tenant: Tenant): TenantStatus {
  const { fabric, leases, peers } = control;
  const nowMs = performance.now();
  const lease = leases.of(tenant);
  const reports = [...tenant.hosts.keys()].map((host) => peers.host(host).usageOf(tenant.spec.name, nowMs));
  const total = (key: 'txBps' | 'rxBps' | 'attached') => reports.reduce((sum, report) => sum + (report?.[key] ?? 0), 0);
  const { verdict, shortfalls } = monitor.of(tenant.spec.name);
  const factor = control.usageFactorOf(tenant, nowMs);
  return {
    ...describeTenant(fabric, tenant, lease?.phase === 'dedicated' ? lease.binding : undefined),
    enforced: [...tenant.hosts.keys(), ...nodesOf(tenant.links.keys())].every((node) => peers.of(node).current),
    rebinding: leases.moving(tenant),
    pinnedBy: peers.silentNode(tenant.links.keys(), nowMs)?.name,
    attached: total('attached'),
    usage: { tx: total('txBps'), rx: total('rxBps'), factor },
    score: Math.round(score(tenant, factor)),
    verdict,
    shortfalls,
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
  const switches = [...fabric.switches.values()];
  return {
    intervalMs: control.timing.intervalMs,
    tenants: [...control.tenants.values()].map((tenant) => tenantStatus(running, tenant)),
    hosts: [...fabric.hosts.values()].map((host) => ({
      ...nodeStatus(host),
      connected: peers.host(host).connected(nowMs),
      datapath: peers.host(host).report?.datapath,
      uplink: { name: uplinkOf(host).name, speed: uplinkOf(host).link.speedBps },
      slots: host.slots,
      freeSlots: ledger.freeSlots(host),
      unmanaged: peers.host(host).report?.unmanaged ?? [],
    })),
    switches: switches.map(nodeStatus),
    ports: switches.flatMap((device) => planSwitch(fabric, device, (link) => occupantsOf(ledger, leases, link))),
    ...ledger.outages,
    problems: control.problems,
  };
}
