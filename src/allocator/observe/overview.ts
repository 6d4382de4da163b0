/** One picture of the whole fabric, for `qshare top` and the web page. It lists only the tenants that matter most. */
import type * as z from 'zod';
import { present } from '../../model/errors.js';
import { hostsAndGatewaysOf, kindOf, type Fabric, type FabricNode } from '../../model/fabric.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import { layOut } from '../../plot/fabric.js';
import type { Sending } from '../../protocol/api/answers.js';
import { gravityOf } from '../../protocol/api/health.js';
import type { overviewQuery } from '../../protocol/api/requests.js';
import type { Overview, TenantRow } from '../../protocol/api/views.js';
import { messagesOf } from '../../protocol/problems/problem.js';
import { mapInSlices, pauseIfDue } from '../../system/time.js';
import { Checkup } from './health.js';
import { usedBpsOf } from './ports.js';
import { reportedTotalOf, sendingOf } from './status.js';
import { trafficOf } from './traffic.js';
import type { View } from './view.js';

const SPARK_SAMPLES = 30;
const MOST_PROBLEMS = 20;

const layouts = new WeakMap<Fabric, Map<FabricNode, number>>();

export async function overviewOf(view: View, { search, limit }: z.output<typeof overviewQuery>): Promise<Overview> {
  const { fabric, ledger, leases, peers, tenants, timing } = view;
  const nowMs = performance.now();
  const checkup = new Checkup(view);
  const rowOf = (tenant: Tenant): TenantRow => {
    const { state, gaps, notCovered, degraded, uncovered } = checkup.of(tenant);
    const { name, description, vms, guarantee, outside, service } = tenant.spec;
    const { verdict, shortfalls, peak, history } = view.monitor.of(name);
    const queue = !needsQueue(tenant) || leases.of(tenant)?.phase === 'dedicated' ? 'dedicated' : 'shared';
    return {
      name,
      kind: service ? 'service' : 'tenant',
      description,
      vms,
      guarantee,
      outside,
      bestEffort: reportedTotalOf(view, tenant, 'bestEffortBps', nowMs),
      queue,
      degraded: degraded !== undefined,
      health: state,
      cause: gaps[0]?.cause,
      code: gaps[0]?.code,
      notCovered: notCovered.map(({ code }) => code),
      uncovered: uncovered.length || undefined,
      verdict,
      shortfalls,
      peak,
      history,
    };
  };
  const gravity = ({ verdict, health }: TenantRow) => Number(verdict === 'starved') + gravityOf(health);
  const rows = await mapInSlices([...tenants.values()], rowOf);
  rows.sort((a, b) => gravity(b) - gravity(a) || b.peak.rate - a.peak.rate);
  const matching = rows.filter(({ name, description = '' }) =>
    `${name}\n${description}`.toLowerCase().includes(search.toLowerCase()),
  );
  await pauseIfDue();
  const places = layouts.get(fabric) ?? layOut(fabric);
  layouts.set(fabric, places);
  await pauseIfDue();
  const nodes = [...places.keys()];
  const problems = checkup.ofFabric();
  const services = rows.filter(({ kind }) => kind === 'service').length;
  const sendings = hostsAndGatewaysOf(fabric).map((host) => sendingOf(view, host));
  const sent = (kind: keyof Sending) => sendings.reduce((sum, sending) => sum + (sending?.[kind] ?? 0), 0);
  return {
    mode: view.modes.fabric,
    intervalMs: timing.intervalMs,
    counts: {
      tenants: rows.length - services,
      services,
      matching: matching.length,
      dedicated: rows.filter(({ queue }) => queue === 'dedicated').length,
      starved: rows.filter(({ verdict }) => verdict === 'starved').length,
      degraded: rows.filter(({ degraded }) => degraded).length,
      broken: rows.filter(({ health }) => health === 'broken').length,
      unknown: rows.filter(({ health }) => health === 'unknown').length,
      hosts: fabric.hosts.size,
      gateways: fabric.gateways.size,
      switches: fabric.switches.size,
      silent: nodes.filter((node) => !peers.of(node).responsive(nowMs)).length,
      problems: problems.length,
    },
    nodes: nodes.map((node) => ({
      name: node.name,
      kind: kindOf(node),
      layer: node.layer,
      x: Number(present(places.get(node)).toFixed(5)),
      ok: peers.of(node).responsive(nowMs) && !peers.of(node).problems.length,
    })),
    sending: {
      reserved: sent('reserved'),
      control: sent('control'),
      bestEffort: sent('bestEffort'),
      unidentified: sent('unidentified'),
    },
    links: await mapInSlices(fabric.links, (link) => ({
      ends: link.ends.map(({ id }) => id),
      speed: link.speedBps,
      reserved: link.ends.map((port) => ledger.reservedBps(port)),
      used: link.ends.map((port) => usedBpsOf(view, port, checkup.loads)),
      dead: ledger.dead.has(link),
    })),
    tenants: matching.slice(0, limit).map((row) => ({ ...row, history: row.history.slice(-SPARK_SAMPLES) })),
    traffic: trafficOf(view, checkup.loads),
    problems: messagesOf(problems.slice(0, MOST_PROBLEMS)),
    problemDetails: problems.slice(0, MOST_PROBLEMS),
  };
}
