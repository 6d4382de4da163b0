/** What is stored, under the new names of hosts, gateways and switches that the fabric file has renamed. */
import type { Contents } from './contents.js';

export function renamed(contents: Contents, renames: ReadonlyMap<string, string>): Contents {
  /** Takes a node's name, or a port's. */
  const rename = (name: string) => name.replace(/^[^:]+/, (node) => renames.get(node) ?? node);
  const withEnds = <T extends { ends: [string, string] }>(link: T): T => ({ ...link, ends: link.ends.map(rename) });
  const withHost = <T extends { host: string }>(record: T): T => ({ ...record, host: rename(record.host) });
  const byHost = <T>(values: Record<string, T>) =>
    Object.fromEntries(Object.entries(values).map(([host, value]) => [rename(host), value]));
  const { down, draining, failed } = contents.outages;
  return {
    ...contents,
    tenants: contents.tenants.map(({ spec, hosts, links, moves, ...rest }) => ({
      ...rest,
      spec: {
        ...spec,
        ...(spec.hosts && { hosts: byHost(spec.hosts) }),
        ...(spec.covered && { covered: byHost(spec.covered) }),
        ...(spec.vmGuarantees && {
          vmGuarantees: Object.fromEntries(Object.entries(spec.vmGuarantees).map(([vm, own]) => [vm, withHost(own)])),
        }),
      },
      hosts: hosts.map(withHost),
      links: links.map(withEnds),
      ...(moves && { moves: moves.map((move) => ({ ...move, from: rename(move.from), to: rename(move.to) })) }),
    })),
    leases: contents.leases.map((lease) => ({ ...lease, queues: lease.queues.map(withEnds) })),
    remnants: contents.remnants.map((remnant) => ({
      ...remnant,
      hosts: remnant.hosts.map(rename),
      links: remnant.links.map(withEnds),
    })),
    modes: contents.modes && { ...contents.modes, hosts: contents.modes.hosts.map(withHost) },
    inventories: contents.inventories.map(withHost),
    outages: { down: down.map(rename), draining: draining.map(rename), ...(failed && { failed: failed.map(rename) }) },
  };
}
