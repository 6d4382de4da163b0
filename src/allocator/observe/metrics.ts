/** The allocator's metrics. Rates are in bytes a second, as Prometheus has them. */
import { rollups, sort } from 'd3-array';
import { hostsAndGatewaysOf, kindOf, nodesOf, type Port } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import { gravityOf } from '../../protocol/api/health.js';
import { MODES } from '../../protocol/mode.js';
import type { Family, Sample } from '../../system/exposition.js';
import { mapInSlices } from '../../system/time.js';
import { Checkup, type Health } from './health.js';
import type { Watch } from './monitor.js';
import { usedBpsOf } from './ports.js';
import { reportedTotalOf, sendingOf } from './status.js';
import { sendersOf } from './traffic.js';
import { straysOf } from './uncovered.js';
import type { View } from './view.js';

/** A sample for each set of labels, of how many have it. */
const counted = (labels: Record<string, string>[]) =>
  rollups(
    labels,
    (same): Sample => [same.length, same[0] ?? {}],
    (each) => JSON.stringify(each),
  ).map(([, sample]) => sample);

export async function allocatorFamilies(view: View | undefined): Promise<Family[]> {
  const leader: Family = ['allocator_leader', 'Whether this allocator leads.', [[view !== undefined]]];
  if (!view) return [leader];
  const { fabric, ledger, leases, peers, problems } = view;
  const nowMs = performance.now();
  const checkup = new Checkup(view);
  // Where there are too many for a metric, the tenants in trouble and the fullest ports are those that stay.
  const tenants = await mapInSlices(
    [...view.tenants.values()],
    (tenant) => [tenant, view.monitor.of(tenant.spec.name), checkup.of(tenant)] as const,
  );
  tenants.sort(
    ([, a, one], [, b, other]) => gravityOf(other.state) - gravityOf(one.state) || b.shortfalls - a.shortfalls,
  );
  const fullness = (port: Port) => ledger.reservedBps(port) / port.link.speedBps;
  const ports = sort(fabric.ports.values(), (port) => -fullness(port));
  const nodes = sort(nodesOf(fabric.links), (node) => Number(peers.of(node).responsive(nowMs)));
  const byTenant = (value: (tenant: Tenant, watch: Watch, health: Health) => Sample[0]) =>
    tenants.map(([tenant, watch, health]): Sample => [value(tenant, watch, health), { tenant: tenant.spec.name }]);
  const byPort = async (bps: (port: Port) => number | null) => {
    const samples = await mapInSlices(ports, (port): Sample[] => {
      const value = bps(port);
      return value === null ? [] : [[value / 8, { port: port.id }]];
    });
    return samples.flat();
  };
  const byNode = (value: (peer: ReturnType<typeof peers.of>) => Sample[0]) =>
    nodes.map((node): Sample => [value(peers.of(node)), { node: node.name, kind: kindOf(node) }]);
  const services = tenants.filter(([{ spec }]) => spec.service).length;
  const sendings = hostsAndGatewaysOf(fabric).flatMap((host): Sample[] => {
    const sending = sendingOf(view, host);
    const kinds = sending && {
      reserved: sending.reserved,
      control: sending.control,
      'best-effort': sending.bestEffort,
    };
    return Object.entries(kinds ?? {}).map(([traffic, bps]) => [bps / 8, { node: host.name, traffic }]);
  });
  const fabricProblems = checkup.ofFabric();
  const gaps = tenants.flatMap(([{ spec }, , health]) => health.gaps.map(({ code }) => ({ tenant: spec.name, code })));
  const omissions = tenants.flatMap(([{ spec }, , health]) =>
    health.notCovered.map(({ code }) => ({ tenant: spec.name, code })),
  );
  const cures = [...fabricProblems, ...tenants.flatMap(([, , health]) => [...health.gaps, ...health.notCovered])];
  const senders = sendersOf(view);
  return [
    leader,
    ['mode', 'Whether the fabric is in that mode.', MODES.map((mode) => [mode === view.modes.fabric, { mode }])],
    [
      'problems',
      'Problems of the allocator, which have no node, and of hosts, switches and ports.',
      counted(fabricProblems.map(({ code, voids, node = '' }) => ({ code, voids, node }))),
    ],
    ['tenant_gaps', 'What stands between it and its guarantee.', counted(gaps)],
    ['tenant_not_covered', 'Directions and kinds of traffic that its terms do not cover.', counted(omissions)],
    [
      'problem_cure_info',
      'The cure for each code that is in use now.',
      [...new Map(cures.map(({ code, cure }) => [code, cure]))].map(([code, cure]) => [1, { code, cure }]),
    ],
    [
      'sender_sent_bytes_per_second',
      'All that a tenant, a service, a pool or a host itself sent.',
      senders.map(({ name, kind, tx }) => [tx / 8, { name, kind }]),
    ],
    [
      'sender_received_bytes_per_second',
      'All that it received.',
      senders.map(({ name, kind, rx }) => [rx / 8, { name, kind }]),
    ],
    [
      'allocator_problems',
      'Problems of the allocator itself, such as a store that cannot be written.',
      [[problems.length]],
    ],
    ['tenants', 'Admitted tenants.', [[tenants.length - services]]],
    ['services', "The fabric's services. Each has the metrics of a tenant.", [[services]]],
    ['links_out_of_service', 'Links that are marked down, or have no carrier.', [[ledger.dead.size]]],
    [
      'tenant_rate_bytes_per_second',
      'Its rate on the host where it uses the most of its reservation.',
      byTenant((_, { peak }) => peak.rate / 8),
    ],
    ['tenant_reserved_bytes_per_second', 'Its reservation on that host.', byTenant((_, { peak }) => peak.reserved / 8)],
    [
      'tenant_best_effort_bytes_per_second',
      'What it sends to addresses that its reservation does not cover.',
      byTenant((tenant) => reportedTotalOf(view, tenant, 'bestEffortBps', nowMs) / 8),
    ],
    [
      'tenant_dedicated',
      'Whether it holds a dedicated queue.',
      byTenant((tenant) => leases.of(tenant)?.phase === 'dedicated'),
    ],
    [
      'tenant_promise_broken',
      'Whether it is known to lack its guarantee.',
      byTenant((_, __, { state }) => state === 'broken'),
    ],
    [
      'tenant_promise_unknown',
      'Whether QShare cannot tell that it has its guarantee.',
      byTenant((_, __, { state }) => state === 'unknown'),
    ],
    ['stray_vms', 'VMs that name a tenant that does not exist.', [[straysOf(view).length]]],
    [
      'tenant_degraded',
      'Whether its tree lacks some of its guarantee.',
      byTenant((_, __, { degraded }) => degraded !== undefined),
    ],
    [
      'tenant_uncovered_vms',
      'Its VMs that run without their guarantee.',
      byTenant((_, __, { uncovered }) => uncovered.length),
    ],
    [
      'tenant_shortfalls_total',
      'Intervals in which it wanted its guarantee and did not get it.',
      byTenant((_, { shortfalls }) => shortfalls),
    ],
    ['port_speed_bytes_per_second', 'The speed of its link.', await byPort(({ link }) => link.speedBps)],
    [
      'port_reserved_bytes_per_second',
      'What tenants have reserved of what leaves by it.',
      await byPort((port) => ledger.reservedBps(port)),
    ],
    [
      'port_used_bytes_per_second',
      'What left by it in the last interval.',
      await byPort((port) => usedBpsOf(view, port, checkup.loads)),
    ],
    ['node_sent_bytes_per_second', 'What the host or gateway sent of each kind of traffic.', sendings],
    [
      'node_responsive',
      'Whether the host or switch confirms what it is told.',
      byNode((peer) => peer.responsive(nowMs)),
    ],
    ['node_problems', 'Problems that the host or switch reports.', byNode((peer) => peer.problems.length)],
  ];
}
