/**
 * model/ describes fabrics, tenants and rates, and checks what users write of them. It does no I/O.
 */
import { capabilitiesOf, type Capabilities } from './capabilities.js';
import { dscpPoolOf, type DscpPool } from './dscp.js';
import { FieldError, present, quote, type Path } from './errors.js';
import { checkOutside, checkServices, renamesOf } from './fabric-checks.js';
import { MAX_LAYER, type FabricSpec, type GatewaySpec, type SwitchSpec } from './fabric-schema.js';
import { QS_MAX_UPLINKS } from './kernel/constants.js';
import { isUnwritten, reservableShareOf } from './levels.js';
import { MIN_RATE_BPS } from './rate.js';
import { atOnce, mapping, type Work } from './work.js';

interface NodeBase {
  name: string;
  /** 0 for a host in a rack, and 1 for a leaf. */
  layer: number;
  ports: Port[];
}

export interface Host extends NodeBase {
  kind: 'host';
  /** Its place among the fabric's hosts. */
  index: number;
  slots: number;
  /** The device that joins its links, if they are a bond. */
  bond?: string | undefined;
  /** A gateway is where traffic leaves the fabric. It is cabled as a host is, and has no slots. */
  gateway?: GatewaySpec;
}

export interface Switch extends NodeBase, Omit<SwitchSpec, keyof Capabilities | 'layer'>, Capabilities {
  kind: 'switch';
}

export type FabricNode = Host | Switch;

export interface Port {
  /** "node:port" */
  id: string;
  name: string;
  node: FabricNode;
  link: Link;
  /** Its place among the link's ends. */
  side: 0 | 1;
}

export interface Link {
  /** Its place among the fabric's links. */
  index: number;
  ends: Port[];
  speedBps: number;
  systemBps: number;
  /** Nobody has confirmed that it is there, or its speed. */
  isGuess: boolean;
  /** The most that tenants can reserve, and still be given by whole weights with all of them in the shared queue. */
  reservableBps: number;
  /** Queues that both ends can lend. The shared one is never lent: a new tenant starts there. */
  dedicatedQueues: number;
  /** The dedicated queues of those of its ends that choose by class. */
  classCounts: readonly number[];
}

export interface Fabric {
  spec: FabricSpec;
  hosts: Map<string, Host>;
  gateways: Map<string, Host>;
  switches: Map<string, Switch>;
  ports: Map<string, Port>;
  links: Link[];
  dscps: DscpPool;
}

/** The most links that one host can have. */
export const MAX_UPLINKS = QS_MAX_UPLINKS;

export function peerOf(port: Port): Port {
  return present(port.link.ends[1 - port.side]);
}

/** A host's first link. In a tree it stands for all of them. */
export function uplinkOf(host: Host): Port {
  return present(host.ports[0]);
}

export function isUplink({ ends }: Link): boolean {
  return ends[0]?.node.kind === 'host' || ends[1]?.node.kind === 'host';
}

/** The switch at the other end of one of a host's links. */
export function leafAt(uplink: Port): Switch {
  const { node } = peerOf(uplink);
  return present(node.kind === 'switch' ? node : undefined);
}

/** A rack is the hosts of one switch, or of a pair. It goes by the switch whose name sorts first. */
export function rackOf({ ports }: Host): Switch {
  return ports.map(leafAt).reduce((first, leaf) => (leaf.name < first.name ? leaf : first));
}

export function switchesOf(link: Link): Switch[] {
  return link.ends.map(({ node }) => node).filter((node) => node.kind === 'switch');
}

export function nodesOf(links: Iterable<Link>): FabricNode[] {
  const nodes = new Set<FabricNode>();
  for (const { ends } of links) for (const { node } of ends) nodes.add(node);
  return [...nodes];
}

/** Whether some two nodes have more than one path between them. */
export function hasLoops({ hosts, gateways, switches, links }: Fabric): boolean {
  return links.length >= hosts.size + gateways.size + switches.size;
}

export const hasFifo = ({ switches }: Fabric) => [...switches.values()].some(({ driver }) => driver === 'fifo');

export const hostsAndGatewaysOf = ({ hosts, gateways }: Fabric) => [...hosts.values(), ...gateways.values()];

export const findHostOrGateway = ({ hosts, gateways }: Fabric, name: string) => hosts.get(name) ?? gateways.get(name);

export function findNode(fabric: Fabric, name: string): FabricNode | undefined {
  return findHostOrGateway(fabric, name) ?? fabric.switches.get(name);
}

export const isGateway = (node: FabricNode): node is Host & { gateway: GatewaySpec } =>
  node.kind === 'host' && node.gateway !== undefined;

/** Nothing vouches for the DSCPs of what such a node sends. */
export const lacksAgent = (node: FabricNode) => node.kind === 'host' && node.gateway?.agent === false;

/** As the fabric file and messages name it. */
export const kindOf = (node: FabricNode) => (isGateway(node) ? 'gateway' : node.kind);

/** A link is named by a switch's port, the lower one where there are two. */
export function nameOf(link: Link): string {
  const ports = link.ends.filter(({ node }) => node.kind === 'switch');
  return ports.reduce((lower, port) => (port.node.layer < lower.node.layer ? port : lower)).id;
}

function reservable({ speedBps, systemBps }: Link, device: Switch, systemShare: number): number {
  if (isUnwritten(device)) return Math.round(speedBps * reservableShareOf(device, systemShare));
  const { maxWeight, fixedWeight } = device;
  let best = 0;
  for (let system = 1, shared = 0; system <= maxWeight && shared < maxWeight; system++) {
    shared = Math.min(maxWeight, Math.floor((system * (speedBps - systemBps)) / systemBps) - fixedWeight);
    best = Math.max(best, Math.floor((speedBps * shared) / (system + shared + fixedWeight)));
  }
  return best;
}

const BY_PORT: readonly number[] = [];

const SECTIONS = { host: 'hosts', gateway: 'gateways', switch: 'switches' };
const pathOf = (node: FabricNode): Path => [SECTIONS[kindOf(node)], node.name];

function cable(fabric: Fabric, { ends, speed, guessed = false }: FabricSpec['links'][number], index: number): void {
  const systemBps = Math.max(MIN_RATE_BPS, Math.ceil((speed * Math.round(fabric.spec.systemShare * 1e4)) / 1e4));
  const link: Link = {
    index,
    ends: [],
    speedBps: speed,
    systemBps,
    isGuess: guessed,
    reservableBps: 0,
    dedicatedQueues: 0,
    classCounts: BY_PORT,
  };
  for (const [side, end] of ends.entries()) {
    const fail = (message: string) => new FieldError(['links', index, 'ends', side], message);
    const id = `${end.node}:${end.port}`;
    const node = findNode(fabric, end.node);
    if (!node)
      throw fail(
        `${quote(end.node)} is not among the hosts${fabric.gateways.size ? ', the gateways' : ''} or the switches`,
      );
    if (fabric.ports.has(id)) throw fail(`port ${id} is used twice`);
    if (link.ends[0]?.node === node) throw fail(`${node.name} is cabled to itself`);
    if (node.kind === 'host' && link.ends[0]?.node.kind === 'host')
      throw fail(
        `a link cannot join ${[node, link.ends[0].node].some(isGateway) ? 'a gateway to anything but a switch' : 'two hosts'}`,
      );
    if (node.kind === 'host' && node.ports.length === MAX_UPLINKS)
      throw fail(`${kindOf(node)} ${node.name} has more than ${MAX_UPLINKS} links`);
    if (node.kind === 'host' && node.bond === end.port)
      throw fail(`${end.port} is the bond of ${node.name}; list a link for each of its members`);
    const port: Port = { id, name: end.port, node, link, side: side ? 1 : 0 };
    link.ends.push(port);
    node.ports.push(port);
    fabric.ports.set(id, port);
  }
  const switches = switchesOf(link);
  link.reservableBps = Math.min(...switches.map((device) => reservable(link, device, fabric.spec.systemShare)));
  link.dedicatedQueues = Math.min(...switches.map(({ queues }) => queues - 1));
  const counts = switches.flatMap(({ queueChoice, queues }) =>
    queueChoice === 'class' && queues > 1 ? queues - 1 : [],
  );
  if (counts.length) link.classCounts = [...new Set(counts)];
  fabric.links.push(link);
}

/** The nodes that can be reached by leaving only through ports that `canLeaveBy` allows, and how far each is. */
export function hopsFrom(
  starts: FabricNode[],
  canLeaveBy: (port: Port) => boolean = () => true,
): Map<FabricNode, number> {
  const hops = new Map(starts.map((node) => [node, 0]));
  for (const [node, count] of hops) {
    for (const port of node.ports) {
      if (canLeaveBy(port) && !hops.has(peerOf(port).node)) hops.set(peerOf(port).node, count + 1);
    }
  }
  return hops;
}

function checkPlace(device: Switch): void {
  const { driver, local, netns, remote, redis, ovsdb } = device;
  const fail = (message: string) => new FieldError(pathOf(device), message);
  if ([local, netns, remote].filter(Boolean).length > 1)
    throw fail('give a switch only one of local, netns and remote');
  if (isUnwritten(device) && remote)
    throw fail(`QShare never writes a ${driver} switch, so it has no agent; leave out remote`);
  if (redis && driver !== 'sonic') throw fail('redis is for a sonic switch');
  if (ovsdb && driver !== 'ovs') throw fail('ovsdb is for an ovs switch');
  if (remote && (redis ?? ovsdb)) throw fail("a remote switch's database is named by the flags of its switch agent");
}

/** A switch stands one layer above its lowest neighbour, unless the file gives its layer. */
function rankLayers({ spec, hosts, gateways, switches }: Fabric): void {
  const statedFor = ({ name }: FabricNode) =>
    Object.hasOwn(spec.switches, name) ? spec.switches[name]?.layer : undefined;
  const ranked = new Set<FabricNode>();
  let below: FabricNode[] = [...hosts.values()];
  for (let layer = 1; ranked.size < switches.size && layer <= switches.size + MAX_LAYER; layer++) {
    const neighbours = below.flatMap(({ ports }) => ports.map((port) => peerOf(port).node));
    const inferred = neighbours.filter((node) => node.kind === 'switch' && !ranked.has(node) && !statedFor(node));
    const stated = layer <= MAX_LAYER ? [...switches.values()].filter((node) => statedFor(node) === layer) : [];
    below = [...new Set([...inferred, ...stated])];
    for (const node of below) ranked.add(Object.assign(node, { layer }));
  }
  // Layers are numbered without gaps. A switch that only a gateway leads to comes last.
  const numbers = [...new Set([...ranked].map(({ layer }) => layer))];
  for (const device of switches.values()) device.layer = numbers.indexOf(device.layer) + 1 || numbers.length + 1;
  const lowestOf = ({ ports }: Host) => Math.min(...ports.map((port) => leafAt(port).layer));
  for (const host of hosts.values()) host.layer = lowestOf(host) - 1;
  // A gateway in a rack stands beside its hosts. Any other stands above its switch.
  for (const gateway of gateways.values()) gateway.layer = lowestOf(gateway) === 1 ? 0 : lowestOf(gateway) + 1;
}

export const buildFabric = (spec: FabricSpec): Fabric => atOnce(buildingFabric(spec));

/** Checks the cabling and infers the layers. */
export function* buildingFabric(spec: FabricSpec): Work<Fabric> {
  const hosts = Object.entries(spec.hosts).map(([name, { slots, bond }], index): Host => ({
    kind: 'host',
    index,
    name,
    layer: 0,
    ports: [],
    slots,
    bond,
  }));
  const gateways = Object.entries(spec.gateways ?? {}).map(([name, gateway], i): Host => ({
    kind: 'host',
    index: hosts.length + i,
    name,
    layer: 0,
    ports: [],
    slots: 0,
    bond: gateway.bond,
    gateway,
  }));
  const switches = Object.entries(spec.switches).map(([name, device]): Switch => ({
    ...device,
    ...capabilitiesOf(device, ['switches', name]),
    kind: 'switch',
    name,
    layer: 0,
    ports: [],
  }));
  const reserved = new Set(switches.flatMap(({ reservedDscps }) => reservedDscps));
  const pool = spec.dscpPool.filter((dscp) => !reserved.has(dscp));
  if (pool.length < 3) {
    throw new FieldError(
      ['dscpPool'],
      `the pool needs 3 DSCPs besides those that switches reserve: ${[...reserved].join(', ')}`,
    );
  }
  const fabric: Fabric = {
    spec,
    hosts: new Map(hosts.map((host) => [host.name, host])),
    gateways: new Map(gateways.map((gateway) => [gateway.name, gateway])),
    switches: new Map(switches.map((device) => [device.name, device])),
    ports: new Map(),
    links: [],
    dscps: dscpPoolOf(pool, [...reserved], switches),
  };
  const [first] = hosts;
  if (!first) throw new FieldError(['hosts'], 'the fabric has no hosts');
  for (const node of [...gateways, ...switches]) {
    const first = present(findNode(fabric, node.name));
    if (first !== node) throw new FieldError(pathOf(node), `${node.name} is also a ${kindOf(first)}'s name`);
  }
  switches.forEach(checkPlace);
  checkOutside(spec);
  checkServices(spec);
  renamesOf(spec);
  yield* mapping(spec.links.entries(), ([index, link]) => cable(fabric, link, index));

  const nodes = [...hosts, ...gateways, ...switches];
  const bare = nodes.find(({ ports }) => !ports.length);
  if (bare) throw new FieldError(pathOf(bare), `${kindOf(bare)} ${bare.name} has no link`);
  const reached = hopsFrom([first]);
  const apart = nodes.find((node) => !reached.has(node));
  if (apart) {
    throw new FieldError(pathOf(apart), `the fabric is disconnected: no path joins ${apart.name} to ${first.name}`);
  }
  yield;
  rankLayers(fabric);
  return fabric;
}

/** A link's reservation in each direction: for what leaves by the first of its ends, and by the second. */
export type Reservation = readonly [number, number];
