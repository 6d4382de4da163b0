/** From a cabling as it really is to a fabric, with a reason for everything that does not carry over. */
import { group, max, rollup } from 'd3-array';
import { InputError } from '../model/errors.js';
import { fabricSchema, PORT_NAME, type FabricFile, type SwitchSpec } from '../model/fabric-schema.js';
import { buildFabric, MAX_UPLINKS } from '../model/fabric.js';
import { nameField } from '../model/input/fields.js';
import { validate } from '../model/input/validate.js';
import { isUnwritten } from '../model/levels.js';
import { formatRate, writeRate } from '../model/rate.js';
import { layerByName, type Cable, type Cabling, type End, type LeftOut, type Role } from './cabling.js';
import { looksLikeSwitchPort, rolesOf } from './roles.js';

const GUESSED_BPS = 10e9;
const BOND = 'bond0';
const MANAGEMENT_PORT = /^(eth0|(ma|me|mgmt|management|fxp)\d)$/i;

export interface Defaults {
  /** The speed of a cable that states none. Without this, that cable's link is marked as a guess. */
  speedBps: number | undefined;
  slots: number;
  driver: SwitchSpec['driver'];
  /** The nodes that are hosts, and those that are switches, whatever the files say. */
  hosts: string[];
  switches: string[];
}

const idOf = ({ node, port }: End) => `${node}:${port}`;
const nameOf = ({ ends }: Cable) => ends.map(idOf).join(' – ');

/** LLDP tells of each cable from both of its ends. */
function join(parts: Cabling[]): Cabling {
  const nodes = new Map<string, Role | undefined>();
  const cables = new Map<string, Cable>();
  for (const [name, role] of parts.flatMap((part) => [...part.nodes])) nodes.set(name, nodes.get(name) ?? role);
  for (const cable of parts.flatMap((part) => part.cables)) {
    const key = cable.ends.map(idOf).sort().join(' ');
    cables.set(key, { ...(cables.get(key) ?? cable), speedBps: cables.get(key)?.speedBps ?? cable.speedBps });
  }
  return { nodes, cables: [...cables.values()], leftOut: parts.flatMap((part) => part.leftOut) };
}

function whyNotNode(name: string, role: Role): string | undefined {
  if (role === 'management') return 'it is for management';
  if (role === 'outside' || role === 'exit') return 'it leads out of the fabric';
  return nameField.safeParse(name).error?.issues[0]?.message;
}

/** A switch's own management port is named unlike those that forward. */
function managementPortsOf(cables: Cable[], roles: Map<string, Role>): Set<End> {
  const ends = cables.flatMap((cable) => cable.ends).filter(({ node }) => roles.get(node) === 'switch');
  const withSwitchPorts = new Set(ends.filter(({ port }) => looksLikeSwitchPort(port)).map(({ node }) => node));
  return new Set(ends.filter(({ node, port }) => withSwitchPorts.has(node) && MANAGEMENT_PORT.test(port)));
}

function sift(cables: Cable[], leftOut: LeftOut[], whyNot: (cable: Cable) => string | undefined): Cable[] {
  return cables.filter((cable) => {
    const why = whyNot(cable);
    if (why) leftOut.push({ what: nameOf(cable), why });
    return !why;
  });
}

function keepCables(cables: Cable[], roles: Map<string, Role>, leftOut: LeftOut[]): Cable[] {
  const used = new Set<string>();
  const managementPorts = managementPortsOf(cables, roles);
  return sift(cables, leftOut, ({ ends }) => {
    const gone = ends.find(({ node }) => !roles.has(node));
    if (gone) return `${gone.node} is left out`;
    if (ends[0].node === ends[1].node) return 'it joins a node to itself';
    if (ends.every(({ node }) => roles.get(node) === 'host')) return 'it joins two hosts';
    const managing = ends.find((end) => managementPorts.has(end));
    if (managing) return `${idOf(managing)} is for management`;
    const taken = ends.find((end) => used.has(idOf(end)));
    if (taken) return `${idOf(taken)} already has a cable`;
    const odd = ends.find(({ port }) => !PORT_NAME.test(port));
    if (odd) return `${JSON.stringify(odd.port)} cannot be a port's name`;
    for (const end of ends) used.add(idOf(end));
    return undefined;
  });
}

/** A host's slower NIC is seldom for its VMs, and its guarantees would be held to that one. */
function keepFastestUplinks(cables: Cable[], roles: Map<string, Role>, leftOut: LeftOut[]): Cable[] {
  const hostOf = ({ ends }: Cable) => ends.find(({ node }) => roles.get(node) === 'host')?.node;
  const fastest = rollup(cables, (own) => max(own, ({ speedBps }) => speedBps) ?? 0, hostOf);
  const counts = new Map<string, number>();
  return sift(cables, leftOut, (cable) => {
    const host = hostOf(cable);
    if (host === undefined) return undefined;
    const fastestBps = fastest.get(host) ?? 0;
    if (cable.speedBps && cable.speedBps < fastestBps)
      return `it has ${formatRate(cable.speedBps)}, and ${host} has a link of ${formatRate(fastestBps)}`;
    counts.set(host, (counts.get(host) ?? 0) + 1);
    return (counts.get(host) ?? 0) > MAX_UPLINKS ? `a host has at most ${MAX_UPLINKS} links` : undefined;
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
  const hostsIn = (part: Set<string>) => [...part].filter((name) => roles.get(name) === 'host').length;
  const [best] = [...new Set(parts.values())]
    .filter(({ size }) => size > 1)
    .map((part) => ({ part, hosts: hostsIn(part) }))
    .sort((a, b) => b.hosts - a.hosts || b.part.size - a.part.size);
  if (!best)
    throw new InputError('no host is cabled to a switch; say which nodes are which with --hosts and --switches');
  return best.part;
}

/**
 * A switch's layer follows from its distance to a host. That misplaces a spine that has a firewall on it, and a leaf
 * that has no host yet, so those are given the layer that they are called by.
 */
function correctLayers(file: FabricFile, jobs: Map<string, string>, guesses: string[]): void {
  for (const { name, layer } of buildFabric(validate(fabricSchema, file)).switches.values()) {
    const byJob = layerByName(jobs.get(name) ?? '');
    const called = byJob ?? layerByName(name);
    if (!called || (called === 1) === (layer === 1)) continue;
    file.switches[name] = { ...file.switches[name], layer: called };
    if (!byJob) guesses.push(`${name} is a ${called === 1 ? 'leaf' : 'spine'}, by its name`);
  }
}

export interface Conversion {
  fabric: FabricFile;
  leftOut: LeftOut[];
  /** Each guess completes "guessed that". */
  guesses: string[];
}

export function convert(parts: Cabling[], defaults: Defaults): Conversion {
  const cabling = join(parts);
  const { leftOut } = cabling;
  const roleGuesses = new Map<string, string>();
  const roles = rolesOf(cabling, { host: defaults.hosts, switch: defaults.switches }, roleGuesses);
  for (const [name, role] of roles) {
    const why = whyNotNode(name, role);
    if (why && roles.delete(name)) leftOut.push({ what: name, why });
  }
  const usable = keepFastestUplinks(keepCables(cabling.cables, roles, leftOut), roles, leftOut);
  const kept = largestPart(usable, roles);
  const cables = sift(usable, leftOut, ({ ends: [{ node }] }) => (kept.has(node) ? undefined : `${node} is left out`));
  const portsOf = group(
    cables.flatMap(({ ends }) => ends),
    ({ node }) => node,
  );
  const guesses = [...roleGuesses].flatMap(([name, guess]) => (kept.has(name) ? guess : []));
  const fabric: FabricFile = { hosts: {}, switches: {}, links: [] };
  for (const [name, role] of roles) {
    const ports = portsOf.get(name)?.map(({ port }) => port) ?? [];
    const isBonded = role === 'host' && ports.length > 1 && !ports.includes(BOND);
    if (!kept.has(name)) leftOut.push({ what: name, why: 'no cable that is kept joins it to the rest' });
    else if (role === 'host') fabric.hosts[name] = { slots: defaults.slots, ...(isBonded && { bond: BOND }) };
    else
      fabric.switches[name] = {
        driver: defaults.driver,
        ...(defaults.driver !== 'none' && !isUnwritten(defaults) && { remote: true }),
      };
    if (isBonded)
      guesses.push(`${name} joins ${ports.join(', ')} in ${BOND}; remove its "bond" if it routes over them`);
  }
  const usualBps = defaults.speedBps ?? GUESSED_BPS;
  for (const { ends, speedBps } of cables) {
    const isGuess = (speedBps ?? defaults.speedBps) === undefined;
    fabric.links.push({
      ends: ends.map(idOf),
      speed: writeRate(speedBps ?? usualBps),
      ...(isGuess && { guessed: true }),
    });
  }
  const unrated = cables.filter(({ speedBps }) => !speedBps);
  const guessed = unrated.length === cables.length ? ['every link'] : unrated.map(nameOf);
  guesses.push(...guessed.map((what) => `${what} has ${formatRate(usualBps)}, since no file gives its speed`));
  if (Object.keys(fabric.hosts).length)
    correctLayers(fabric, new Map(parts.flatMap(({ jobs = [] }) => [...jobs])), guesses);
  return { fabric, leftOut, guesses };
}
