import { plannedStates } from '../../allocator/control/preview.js';
import { admitAndBind } from '../../binding/plan.js';
import type { Fabric } from '../../model/fabric.js';
import type { TenantSpec } from '../../model/tenant.js';
import { previewSwitches, throwFailures, type SwitchWrites } from '../../switches/offline.js';
import { defaultStateDir } from '../../system/files.js';
import { print, say, sections } from '../render/output.js';

export function printWrites(flags: { json?: boolean }, switches: SwitchWrites[]): void {
  const read = switches.filter(({ error }) => error === undefined);
  print(flags, { switches }, () =>
    sections(
      ...read.map(({ name, writes }) =>
        [`# ${name}${writes.length ? '' : ': nothing to write'}`, ...writes].join('\n'),
      ),
    ),
  );
  throwFailures(switches);
}

export async function previewPlan(flags: { json?: boolean }, fabric: Fabric, specs: TenantSpec[]): Promise<void> {
  const { ledger, results, bindings } = admitAndBind(fabric, specs);
  for (const result of results) if ('reason' in result) say(result.reason);
  printWrites(flags, await previewSwitches(fabric, defaultStateDir('allocator'), plannedStates(ledger, bindings)));
}
