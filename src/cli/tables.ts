import type { TenantStatus } from '../allocator/status.js';
import type { TenantDescription } from '../binding/describe.js';
import { formatRate } from '../model/rate.js';
import type { Outages } from '../placement/ledger.js';
import { paint, sections, table } from './output.js';

export const TENANT_COLUMNS = ['TENANT', 'VMS', 'GUARANTEE', 'QUEUE', 'DSCP'];

function formatGuarantee({ guarantee, inbound = guarantee }: Pick<TenantDescription, 'guarantee' | 'inbound'>): string {
  return inbound === guarantee ? formatRate(guarantee) : `${formatRate(guarantee)} out, ${formatRate(inbound)} in`;
}

export const formatUse = (bps: number, ofBps: number) =>
  `${formatRate(bps, 3)}${ofBps ? ` of ${formatRate(ofBps, 3)}` : ''}`;

/** Of percentages. A full block is the reservation, or more. */
export const sparkline = (percents: number[]) =>
  percents.map((percent) => '▁▂▃▄▅▆▇█'[Math.min(7, Math.round(percent * 0.07))]).join('');

export function tenantCells(tenant: TenantDescription): string[] {
  const { name, vms, queue, dscp } = tenant;
  return [name, String(vms), formatGuarantee(tenant), queue, String(dscp)];
}

export function formatHosts({ hosts }: TenantDescription): string {
  return Object.entries(hosts)
    .map(([host, vms]) => `${host}=${vms}`)
    .join(' ');
}

function stateOf({ pinnedBy, rebinding, enforced, degraded, moves, verdict }: TenantStatus): string {
  if (verdict === 'starved') return paint('red', 'starved');
  if (degraded) return paint('red', 'degraded');
  if (pinnedBy) return `waiting for ${pinnedBy}`;
  if (moves) return 'migrating';
  return rebinding ? 'rebinding' : enforced ? 'enforced' : 'pending';
}

export function tenantTable(tenants: TenantStatus[]): string {
  if (!tenants.length) return 'No tenants.';
  return table(
    [...TENANT_COLUMNS, 'ATTACHED', 'SENDING', 'RECEIVING', 'STATE'],
    tenants.map((tenant) => [
      ...tenantCells(tenant),
      String(tenant.attached),
      formatRate(tenant.usage.tx, 3),
      formatRate(tenant.usage.rx, 3),
      stateOf(tenant),
    ]),
  );
}

export const formatDegraded = (tenant: string, reason: string) => paint('red', `${tenant} is degraded: it ${reason}`);

export function formatOutages({ down, draining, failed = [] }: Outages): string {
  return Object.entries({ Down: down, 'No carrier': failed, Draining: draining })
    .flatMap(([state, names]) => (names.length ? [`${state}: ${names.join(' ')}`] : []))
    .join('\n');
}

export function describeTenant(tenant: TenantStatus): string {
  const { name, inbound, degraded, moves = [], vmGuarantees = {} } = tenant;
  const links = tenant.links.map(({ ends, reserved, reservedFrom }) => [
    ends.join(' – '),
    reservedFrom?.map((bps, side) => `${formatRate(bps)} from ${ends[side] ?? ''}`).join(', ') ?? formatRate(reserved),
  ]);
  const named = Object.entries(vmGuarantees).map(([vm, own]) => [vm, own.host, formatGuarantee({ inbound, ...own })]);
  return sections(
    tenantTable([tenant]),
    degraded !== undefined && formatDegraded(name, degraded),
    tenant.description ?? false,
    `Hosts: ${formatHosts(tenant)}`,
    moves.map(({ from, to, vms, vm }) => `Migrating: ${vm ?? vms} from ${from} to ${to}`).join('\n'),
    named.length > 0 && table(['VM', 'HOST', 'GUARANTEE'], named),
    links.length ? table(['LINK', 'RESERVED'], links) : !degraded && 'It is on one host, and reserves no link.',
  );
}
