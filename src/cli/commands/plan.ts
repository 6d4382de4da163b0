import { plan as makePlan, type Plan } from '../../binding/plan.js';
import type { Path } from '../../model/errors.js';
import { formatRate } from '../../model/rate.js';
import { formatMatch } from '../../model/service.js';
import { readFabric, readTenants } from '../../system/documents.js';
import { paint, print, say, sections, table } from '../render/output.js';
import { formatHosts, formatWarnings, SERVICE_COLUMNS, TENANT_COLUMNS, tenantCells } from '../render/tables.js';

function describe({ tenants, services, ports }: Plan, locate: (path: Path) => string): string {
  const admitted = tenants.filter((tenant) => tenant.admitted);
  const used = ports.filter(({ queues }) => queues.some(({ tenants }) => tenants.length));
  return sections(
    admitted.length
      ? table(
          [...TENANT_COLUMNS, 'HOSTS'],
          admitted.map((tenant) => [...tenantCells(tenant), formatHosts(tenant)]),
        )
      : 'No tenant is admitted.',
    services.some((service) => service.admitted) &&
      table(
        [...SERVICE_COLUMNS, 'MATCHES'],
        services
          .filter((service) => service.admitted)
          .map((service) => [...tenantCells(service), formatMatch(service.service ?? {})]),
      ),
    used.length > 0 &&
      table(
        ['PORT', 'SPEED', 'RESERVED', 'QUEUE WEIGHTS'],
        used.map(({ port, speed, queues }) => [
          port,
          formatRate(speed),
          formatRate(queues.reduce((sum, { kind, reserved }) => sum + (kind === 'system' ? 0 : reserved), 0)),
          queues
            .map(({ kind, weight, tenants }) => `${kind === 'dedicated' ? tenants.join() : `(${kind})`} ${weight}`)
            .join(', '),
        ]),
      ),
    formatWarnings(admitted),
    services.flatMap((service) => (service.admitted ? [] : paint('red', service.reason))).join('\n'),
    tenants
      .flatMap((tenant, i) => (tenant.admitted ? [] : [paint('red', `${locate(['tenants', i])}: ${tenant.reason}`)]))
      .join('\n'),
  );
}

export async function plan(flags: {
  fabric: string;
  tenants: string;
  dryRun?: boolean;
  json?: boolean;
}): Promise<void> {
  const fabric = await readFabric(flags.fabric);
  const { value: specs, locate, notes } = await readTenants(flags.tenants, fabric);
  notes?.forEach((note) => say(note));
  if (flags.dryRun) return (await import('../daemons/dry-run.js')).previewPlan(flags, fabric, specs);
  print(flags, makePlan(fabric, specs), (result) => describe(result, locate));
}
