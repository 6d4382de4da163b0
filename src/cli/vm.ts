import type { VmList } from '../agent/listing.js';
import { AgentClient } from '../agent/client.js';
import { print, sections, table } from './output.js';

interface Flags {
  socket?: string;
  json?: boolean;
}

export async function attach(
  name: string,
  flags: Flags & { tenant: string; vm?: string; address?: string[] },
): Promise<void> {
  print(
    flags,
    await new AgentClient(flags.socket).attach(name, flags.tenant, flags.vm, flags.address),
    () => `Attached ${name} to ${flags.tenant}.`,
  );
}

export async function detach(name: string, flags: Flags): Promise<void> {
  print(flags, await new AgentClient(flags.socket).detach(name), () => `Detached ${name}.`);
}

function describe({ vms, unmanaged, problems }: VmList): string {
  const rows = vms.map(({ interface: name, tenant, counters }) => {
    if (!counters) return [name, tenant, 'absent'];
    const drops = counters.overflowDrops + counters.untaggedDrops + counters.malformedDrops + counters.flushedDrops;
    return [name, tenant, ...[counters.txBytes, counters.rxBytes, drops].map(String)];
  });
  return sections(
    rows.length ? table(['INTERFACE', 'TENANT', 'BYTES SENT', 'BYTES RECEIVED', 'DROPS'], rows) : 'No VM is attached.',
    unmanaged.length > 0 && `Unmanaged, and counted as the host's own traffic: ${unmanaged.join(' ')}`,
    problems.join('\n'),
  );
}

export async function list(flags: Flags): Promise<void> {
  print(flags, await new AgentClient(flags.socket).list(), describe);
}
