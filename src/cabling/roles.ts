/** Which nodes are hosts and which are switches, where the files do not say. */
import { group } from 'd3-array';
import { InputError } from '../model/errors.js';
import { layerByName, type Cabling, type Role } from './cabling.js';

const SWITCH_PORT = /^(swp|ethernet|et-|xe-|ge-|(ten|hundred|forty)?gig)/i;
const NIC = /^(eth\d|en[opsx]|em\d|bond|nic\d)/;
/** A Linux router names its ports as a server does, and tends to have more. */
const MOST_NICS = 4;

export const looksLikeSwitchPort = (port: string) => SWITCH_PORT.test(port);

interface FoundRole {
  role: Role;
  /** What the role was guessed by. A role that a file states has none. */
  clue?: string;
}

function guessAlone(name: string, ports: string[]): FoundRole | undefined {
  if (/^oob|mgmt/i.test(name)) return { role: 'management', clue: 'its name' };
  if (ports.some(looksLikeSwitchPort)) return { role: 'switch', clue: "its ports' names" };
  if (ports.length < 2) return { role: 'host', clue: 'its one cable' };
  if (layerByName(name)) return { role: 'switch', clue: 'its name' };
  if (!ports.every((port) => NIC.test(port))) return { role: 'switch', clue: "its ports' names" };
  return ports.length <= MOST_NICS ? { role: 'host', clue: "its ports' names" } : undefined;
}

/** Notes in `guesses` each role that it had to guess. `told` overrules the files. */
export function rolesOf(
  { nodes, cables }: Cabling,
  told: Record<'host' | 'switch', string[]>,
  guesses: Map<string, string>,
): Map<string, Role> {
  const known = new Map(nodes);
  for (const role of ['host', 'switch'] as const) {
    const unknown = told[role].find((name) => !nodes.has(name));
    if (unknown) throw new InputError(`no file has a node called ${JSON.stringify(unknown)}`);
    for (const name of told[role]) known.set(name, role);
  }
  const ends = cables.flatMap(({ ends: [one, other] }) => [
    { ...one, neighbour: other.node },
    { ...other, neighbour: one.node },
  ]);
  const endsAt = group(ends, ({ node }) => node);
  const portsOf = (name: string) => (endsAt.get(name) ?? []).map(({ port }) => port);
  const alone = new Map([...nodes.keys()].map((name) => [name, guessAlone(name, portsOf(name))]));

  const find = (name: string, stated: Role | undefined): FoundRole => {
    const around = (endsAt.get(name) ?? []).map(({ neighbour }) => known.get(neighbour) ?? alone.get(neighbour)?.role);
    if (stated === 'exit' && around.includes('host'))
      return { role: 'switch', clue: 'the hosts on it, though it is marked as an exit' };
    const found = stated ? { role: stated } : alone.get(name);
    if (found) return found;
    return around.every((role) => role === 'switch' || role === 'management')
      ? { role: 'host', clue: "its ports' names, and its cables all leading to switches" }
      : { role: 'switch', clue: 'its many cables' };
  };

  const roles = new Map<string, Role>();
  for (const [name, stated] of known) {
    const { role, clue } = find(name, stated);
    roles.set(name, role);
    if (clue && role !== 'management') guesses.set(name, `${name} is a ${role}, by ${clue}`);
  }
  return roles;
}
