/** From a cabling as it really is to a fabric, with a reason for everything that does not carry over. */
import { InputError } from '../model/errors.js';
import { PORT_NAME, type FabricFile, type SwitchSpec } from '../model/fabric-schema.js';
import { nameField } from '../model/input/fields.js';
import { writeRate } from '../model/rate.js';
import type { Cable, Cabling, End, LeftOut, Role } from './cabling.js';

export interface Defaults {
  speedBps: number;
  slots: number;
  driver: SwitchSpec['driver'];
  /** These are hosts, and these switches, whatever the files say. */
  hosts: string[];
  switches: string[];
}

const idOf = ({ node, port }: End) => `${node}:${port}`;
const nameOf = ({ ends }: Cable) => ends.map(idOf).join(' – ');

/** LLDP tells of each cable from both of its ends. */
function join(parts: Cabling[]): Cabling {
  const [nodes, cables] = [new Map<string, Role | undefined>(), new Map<string, Cable>()];
  for (const [name, role] of parts.flatMap((part) => [...part.nodes])) nodes.set(name, nodes.get(name) ?? role);
  for (const cable of parts.flatMap((part) => part.cables)) {
    const key = cable.ends.map(idOf).sort().join(' ');
    cables.set(key, { ...(cables.get(key) ?? cable), speedBps: cables.get(key)?.speedBps ?? cable.speedBps });
  }
  return { nodes, cables: [...cables.values()], leftOut: parts.flatMap((part) => part.leftOut) };
}

/** Where no file says: a host's ports are named as Linux names NICs, or it has only one. */
function rolesOf({ nodes, cables }: Cabling, { hosts, switches }: Defaults): Map<string, Role> {
  const ports = new Map<string, string[]>();
  for (const { node, port } of cables.flatMap(({ ends }) => ends)) ports.set(node, [...(ports.get(node) ?? []), port]);
  const guess = (name: string, own = ports.get(name) ?? []): Role => {
    if (/^oob|mgmt/i.test(name)) return 'management';
    if (own.some((port) => /^(swp|ethernet|et-|xe-|ge-)/i.test(port))) return 'switch';
    return own.length < 2 || (own.length <= 4 && own.every((port) => /^(eth\d|en[opsx]|em\d|bond)/.test(port)))
      ? 'host'
      : 'switch';
  };
  const roles = new Map([...nodes].map(([name, role]) => [name, role ?? guess(name)]));
  for (const [names, role] of [
    [hosts, 'host'],
    [switches, 'switch'],
  ] as const) {
    const unknown = names.find((name) => !roles.has(name));
    if (unknown) throw new InputError(`no file has a node called ${JSON.stringify(unknown)}`);
    for (const name of names) roles.set(name, role);
  }
  return roles;
}

function whyNotNode(name: string, role: Role): string | undefined {
  if (role === 'management') return 'it is for management';
  if (role === 'outside') return 'it leads out of the fabric';
  return nameField.safeParse(name).error?.issues[0]?.message;
}

function keepCables(cables: Cable[], roles: Map<string, Role>, leftOut: LeftOut[]): Cable[] {
  const [used, uplinks] = [new Set<string>(), new Map<string, string>()];
  const whyNot = ({ ends }: Cable) => {
    const gone = ends.find(({ node }) => !roles.has(node));
    if (gone) return `${gone.node} is left out`;
    if (ends[0].node === ends[1].node) return 'it joins a node to itself';
    const [host, otherHost] = ends.filter(({ node }) => roles.get(node) === 'host');
    if (otherHost) return 'it joins two hosts';
    const odd = ends.find((end) => !PORT_NAME.test(end.port) || used.has(idOf(end)));
    if (odd)
      return used.has(idOf(odd))
        ? `${idOf(odd)} already has a cable`
        : `${JSON.stringify(odd.port)} cannot be a port's name`;
    const first = uplinks.get(host?.node ?? '');
    return first && `a host has one uplink, and ${first} came first; if they are a bond, name that`;
  };
  return cables.filter((cable) => {
    const why = whyNot(cable);
    if (why) return !leftOut.push({ what: nameOf(cable), why });
    for (const end of cable.ends) {
      used.add(idOf(end));
      if (roles.get(end.node) === 'host') uplinks.set(end.node, idOf(end));
    }
    return true;
  });
}

/** The connected part with the most hosts. */
function largestPart(cables: Cable[], roles: Map<string, Role>): Set<string> {
  const parts = new Map([...roles.keys()].map((name) => [name, new Set([name])]));
  for (const { ends } of cables) {
    const [small = new Set<string>(), large = small] = ends
      .flatMap(({ node }) => parts.get(node) ?? [])
      .sort((a, b) => a.size - b.size);
    if (small !== large) for (const name of small) parts.set(name, large.add(name));
  }
  const hostsIn = (part: Set<string>) =>
    part.size > 1 ? [...part].filter((name) => roles.get(name) === 'host').length : 0;
  const [best] = [...new Set(parts.values())]
    .map((part) => ({ part, hosts: hostsIn(part) }))
    .sort((a, b) => b.hosts - a.hosts);
  if (!best?.hosts)
    throw new InputError('no host is cabled to a switch; say which nodes are which with --hosts and --switches');
  return best.part;
}

export function convert(parts: Cabling[], defaults: Defaults): { fabric: FabricFile; leftOut: LeftOut[] } {
  const cabling = join(parts);
  const { leftOut } = cabling;
  const roles = rolesOf(cabling, defaults);
  for (const [name, role] of roles) {
    const why = whyNotNode(name, role);
    if (why && roles.delete(name)) leftOut.push({ what: name, why });
  }
  const cables = keepCables(cabling.cables, roles, leftOut);
  const kept = largestPart(cables, roles);
  const fabric: FabricFile = { hosts: {}, switches: {}, links: [] };
  for (const [name, role] of roles) {
    if (!kept.has(name)) leftOut.push({ what: name, why: 'no cable that is kept joins it to the rest' });
    else if (role === 'host') fabric.hosts[name] = { slots: defaults.slots };
    else fabric.switches[name] = { driver: defaults.driver, ...(defaults.driver !== 'none' && { remote: true }) };
  }
  for (const cable of cables) {
    if (kept.has(cable.ends[0].node))
      fabric.links.push({ ends: cable.ends.map(idOf), speed: writeRate(cable.speedBps ?? defaults.speedBps) });
    else leftOut.push({ what: nameOf(cable), why: `${cable.ends[0].node} is left out` });
  }
  return { fabric, leftOut };
}
