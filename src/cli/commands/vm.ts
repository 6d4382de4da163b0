import { AgentClient } from '../../agent/client.js';
import type { Counters } from '../../agent/datapath/datapath.js';
import type { VmList } from '../../agent/listing.js';
import { print, printable, sections, table } from '../render/output.js';

interface Flags {
  socket?: string;
  json?: boolean;
}

export async function attach(
  name: string,
  flags: Flags & { tenant: string; vm?: string; address?: string[]; mac?: string[] },
): Promise<void> {
  print(
    flags,
    await new AgentClient(flags.socket).attach(name, flags.tenant, flags.vm, flags.address, flags.mac),
    () => `Attached ${name} to ${flags.tenant}.`,
  );
}

export async function detach(name: string, flags: Flags): Promise<void> {
  print(flags, await new AgentClient(flags.socket).detach(name), () => `Detached ${name}.`);
}

const CLASS_NAMES = {
  control: 'control',
  host: "the host's best effort",
  unidentified: 'unidentified, as best effort',
  'best-effort': 'best effort',
  reserved: 'reserved',
};

const dropsOf = (counters: Counters) =>
  counters.overflowDrops +
  counters.untaggedDrops +
  counters.malformedDrops +
  counters.flushedDrops +
  (counters.limitDrops || 0);

function describe({ vms, classes, unmanaged, problems }: VmList): string {
  const rows = vms.map(({ interface: name, tenant, counters, bestEffortBytes = 0, unenforceable }) => {
    if (!counters) return [printable(name), tenant, unenforceable ? 'unenforceable' : 'absent'];
    return [name, tenant, ...[counters.txBytes, counters.rxBytes, dropsOf(counters), bestEffortBytes].map(String)];
  });
  const uncovered = vms.flatMap((vm) => (vm.uncovered ? printable(vm.interface) : []));
  const header = ['INTERFACE', 'TENANT', 'BYTES SENT', 'BYTES RECEIVED', 'DROPS', 'SENT AS BEST EFFORT'];
  return sections(
    rows.length ? table(header, rows) : 'No VM is attached.',
    classes.length > 0 &&
      table(
        ['QUEUE', 'TENANT', 'BYTES SENT', 'DROPS'],
        classes.map(({ kind, tenant = '', counters }) => [
          CLASS_NAMES[kind],
          tenant,
          String(counters.txBytes),
          String(dropsOf(counters)),
        ]),
      ),
    uncovered.length > 0 && `With no place in their tenant, and so best effort: ${uncovered.join(' ')}`,
    unmanaged.length > 0 && `Unmanaged, and so best effort: ${unmanaged.join(' ')}`,
    problems.map(printable).join('\n'),
  );
}

export async function list(flags: Flags): Promise<void> {
  print(flags, await new AgentClient(flags.socket).list(), describe);
}
