import type { TenantDescription } from '../../binding/describe.js';
import { formatRate } from '../../model/rate.js';
import { formatMatch } from '../../model/service.js';
import type { Outages } from '../../placement/ledger.js';
import type { TenantStatus } from '../../protocol/api/answers.js';
import { COVERAGE_STATES, MODE_STATES } from '../../protocol/api/wording.js';
import { paint, sections, table } from './output.js';
import { formatCures, gapLinesOf, lastingGapsOf } from './problems.js';

export const TENANT_COLUMNS = ['TENANT', 'VMS', 'GUARANTEE', 'QUEUE', 'DSCP'];

export const SERVICE_COLUMNS = ['SERVICE', 'HOSTS', ...TENANT_COLUMNS.slice(2)];

function formatGuarantee({
  guarantee,
  inbound = guarantee,
  outside,
}: Pick<TenantDescription, 'guarantee' | 'inbound' | 'outside'>): string {
  const inside =
    inbound === guarantee ? formatRate(guarantee) : `${formatRate(guarantee)} out, ${formatRate(inbound)} in`;
  return outside ? `${inside}, ${formatRate(outside)} outside` : inside;
}

export const formatWarnings = (tenants: Pick<TenantDescription, 'name' | 'warnings'>[]) =>
  tenants
    .flatMap(({ name, warnings = [] }) => warnings.map((warning) => `Warning about ${name}: ${warning}`))
    .join('\n');

export const formatUse = (bps: number, ofBps: number) =>
  `${formatRate(bps, 3)}${ofBps ? ` of ${formatRate(ofBps, 3)}` : ''}`;

/** Draws percentages as blocks. A full block is the reservation, or more. */
export const sparkline = (percents: number[]) =>
  percents.map((percent) => '▁▂▃▄▅▆▇█'[Math.min(7, Math.round(percent * 0.07))]).join('');

export function tenantCells(tenant: TenantDescription): string[] {
  const { name, vms, auto, maxVms, queue, dscp, links } = tenant;
  return [
    name,
    auto ? `${vms}${maxVms ? ` of ${maxVms}` : ''}, auto` : String(vms),
    formatGuarantee(tenant),
    links.length ? queue : 'none',
    String(dscp),
  ];
}

export function formatHosts({ hosts }: TenantDescription): string {
  return Object.entries(hosts)
    .map(([host, vms]) => `${host}=${vms}`)
    .join(' ');
}

function stateOf(tenant: TenantStatus): string {
  const { verdict, health, enforced, degraded, unpinned, uncovered, gaps, notCovered } = tenant;
  const byMode = MODE_STATES[gaps[0]?.code ?? ''];
  if (byMode) return byMode;
  if (verdict === 'starved') return paint('red', 'starved');
  if (degraded) return paint('red', 'degraded');
  if (unpinned) return paint('red', 'unpinned');
  if (uncovered) return paint('red', `${uncovered.length} uncovered`);
  if (health === 'broken' || health === 'unknown') return paint('red', health);
  if (tenant.pinnedBy) return `waiting for ${tenant.pinnedBy}`;
  if (tenant.moves) return 'migrating';
  if (tenant.rebinding) return 'rebinding';
  return enforced ? (COVERAGE_STATES[notCovered[0]?.code ?? ''] ?? 'enforced') : 'pending';
}

/** `all` may have services, which get a table of their own. */
export function tenantTable(all: TenantStatus[]): string {
  const tenants = all.filter(({ service }) => !service);
  const services = all.filter(({ service }) => service);
  const rates = ({ usage }: TenantStatus) => [usage.tx, usage.rx].map((bps) => formatRate(bps, 3));
  return sections(
    tenants.length
      ? table(
          [...TENANT_COLUMNS, 'ATTACHED', 'SENDING', 'RECEIVING', 'BEST EFFORT', 'STATE'],
          tenants.map((tenant) => [
            ...tenantCells(tenant),
            String(tenant.attached),
            ...rates(tenant),
            formatRate(tenant.usage.bestEffort, 3),
            stateOf(tenant),
          ]),
        )
      : !services.length && 'No tenants.',
    services.length > 0 &&
      table(
        [...SERVICE_COLUMNS, 'SENDING', 'RECEIVING', 'STATE'],
        services.map((service) => [...tenantCells(service), ...rates(service), stateOf(service)]),
      ),
  );
}

export const formatDegraded = (tenant: string, reason: string) => paint('red', `${tenant} is degraded: it ${reason}`);

export function formatOutages({ down, draining, failed = [] }: Outages): string {
  return Object.entries({ Down: down, 'No carrier': failed, Draining: draining })
    .flatMap(([state, names]) => (names.length ? [`${state}: ${names.join(' ')}`] : []))
    .join('\n');
}

export function describeTenant(tenant: TenantStatus): string {
  const { inbound, moves = [], vmGuarantees = {} } = tenant;
  const links = tenant.links.map(({ ends, reserved, reservedFrom }) => [
    ends.join(' – '),
    reservedFrom?.map((bps, side) => `${formatRate(bps)} from ${ends[side] ?? ''}`).join(', ') ?? formatRate(reserved),
  ]);
  const named = Object.entries(vmGuarantees).map(([vm, own]) => [vm, own.host, formatGuarantee({ inbound, ...own })]);
  const hostsOf = (id: string) =>
    Object.entries(tenant.covered ?? {}).flatMap(([host, ids]) => (ids.includes(id) ? host : []));
  for (const [id, own] of Object.entries(tenant.interfaces ?? {}))
    named.push([id, hostsOf(id).join(' ') || '-', formatGuarantee({ inbound, outside: tenant.outside, ...own })]);
  return sections(
    tenantTable([tenant]),
    gapLinesOf(tenant).join('\n'),
    tenant.description ?? false,
    tenant.aliases !== undefined && `Also called: ${tenant.aliases.join(', ')}`,
    tenant.limit !== undefined && `Limit: ${formatRate(tenant.limit)} for each VM`,
    tenant.service !== undefined && `Matches: ${formatMatch(tenant.service)}`,
    `Hosts: ${formatHosts(tenant) || 'none yet'}`,
    moves.map(({ from, to, vms, vm }) => `Migrating: ${vm ?? vms} from ${from} to ${to}`).join('\n'),
    named.length > 0 && table(['VM', 'HOST', 'GUARANTEE'], named),
    links.length > 0 && table(['LINK', 'RESERVED'], links),
    formatWarnings([tenant]),
    formatCures([...lastingGapsOf(tenant), ...(tenant.warnings ? tenant.notCovered : [])]),
  );
}
