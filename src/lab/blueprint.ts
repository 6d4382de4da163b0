/** The namespaces, devices and addresses of a lab, as `ip` commands. */
import { InputError } from '../model/errors.js';
import {
  hasLoops,
  uplinkOf,
  type Fabric,
  type FabricNode,
  type Host,
  type Port,
  type Switch,
} from '../model/fabric.js';
import { linkLocalOf, routesBy } from './routing.js';

/** How a host joins its VMs to its uplink. */
export const NETWORKS = ['bridged', 'routed', 'vxlan', 'ovs'] as const;
export type NetworkKind = (typeof NETWORKS)[number];

export const BRIDGE = 'qs-bridge';
const TUNNEL = 'qs-vxlan';
const COPIER = 'qs-copier';
const MAX_HOSTS = 250;
const MAX_VMS = 2000;

/**
 * For `tc`, in each VM. A packet that crosses a veth still belongs to its socket, so the sender would feel every queue
 * in the lab and never overflow one. A hypervisor takes a copy, and so does a trip through an ifb device.
 */
export const VM_COPYING = [
  'qdisc add dev eth0 clsact',
  `filter add dev eth0 egress protocol all u32 match u32 0 0 action mirred egress redirect dev ${COPIER}`,
];

export interface LabVm {
  tenant: string;
  host: string;
  netns: string;
  /** Its interface on the host. Inside, it is eth0. */
  interface: string;
  ip: string;
  ip6: string;
}

export interface Placed {
  name: string;
  hosts: Record<string, number>;
}

export function usesOvs({ switches }: Fabric, network: NetworkKind): boolean {
  return network === 'ovs' || [...switches.values()].some(({ driver }) => driver === 'ovs');
}

export function checkBuildable(fabric: Fabric, tenants: Placed[], network: NetworkKind): void {
  if (hasLoops(fabric) && usesOvs(fabric, network)) {
    throw new InputError('the lab routes a fabric that has several paths, and builds Open vSwitch only as a bridge');
  }
  const vms = tenants.flatMap(({ hosts }) => Object.values(hosts)).reduce((sum, count) => sum + count, 0);
  if (fabric.hosts.size > MAX_HOSTS || vms > MAX_VMS)
    throw new InputError(`a lab has at most ${MAX_HOSTS} hosts and ${MAX_VMS} VMs`);
  for (const { id, name } of fabric.ports.values()) {
    if (!/^[\w.-]{1,15}$/.test(name) || name === 'lo' || name.startsWith('qs-')) {
      throw new InputError(
        `the lab cannot name an interface after port ${id}: Linux allows 15 characters, without "/" or ":", and lo and qs-… are taken`,
      );
    }
  }
}

/** Host number h has 10.0.0.h and fd00::h. Its VMs are in 10.h.0.0/16 and fd00:0:h::/48. */
export class Blueprint {
  readonly vms: LabVm[] = [];
  /** The switches are routers. Hosts then route too, unless they tunnel. */
  readonly isRouted: boolean;
  readonly network: NetworkKind;
  readonly #numbers: Map<string, number>;

  constructor(
    private readonly fabric: Fabric,
    tenants: Placed[],
    network: NetworkKind,
    readonly prefix: string,
  ) {
    this.isRouted = hasLoops(fabric);
    this.network = this.isRouted && network === 'bridged' ? 'routed' : network;
    this.#numbers = new Map([...fabric.hosts.keys()].map((name, i) => [name, i + 1]));
    for (const { name: tenant, hosts } of tenants) {
      for (const [host, count] of Object.entries(hosts)) {
        for (let i = 0; i < count; i++) {
          const [h, n] = [this.#numberOf(host), this.vms.length + 1];
          const [ip, ip6] = [`10.${h}.${n >> 8}.${n & 255}`, `fd00:0:${h}::${n}`];
          this.vms.push({ tenant, host, netns: `${prefix}vm${n}`, interface: `qs-vm${n}`, ip, ip6 });
        }
      }
    }
  }

  get allocatorNetns(): string {
    return `${this.prefix}allocator`;
  }

  netnsOf({ kind, name }: FabricNode): string {
    return `${this.prefix}${kind}-${name}`;
  }

  ipOf({ name }: Host): string {
    return `10.0.0.${this.#numberOf(name)}`;
  }

  prefixesOf({ name }: Host): string[] {
    const h = this.#numberOf(name);
    return [`10.0.0.${h}/32`, `10.${h}.0.0/16`, `fd00::${h}/128`, `fd00:0:${h}::/48`];
  }

  /** The ports of each node's Open vSwitch bridge, which must be there before the node's setup. */
  ovsBridges(): Map<FabricNode, string[]> {
    const { hosts, switches } = this.fabric;
    const portsOf = (node: FabricNode) => [
      ...node.ports.map(({ name }) => name),
      ...(node.kind === 'host' ? this.#vmsOn(node) : []).map((vm) => vm.interface),
    ];
    const nodes = [
      ...(this.network === 'ovs' ? hosts.values() : []),
      ...[...switches.values()].filter(({ driver }) => driver === 'ovs'),
    ];
    return new Map(nodes.map((node) => [node, portsOf(node)]));
  }

  /** Both ends of each veth are made inside the lab, so the machine's own namespace never has one. */
  cabling(): string[] {
    const { hosts, switches, links } = this.fabric;
    const namespaces = [
      ...[...hosts.values(), ...switches.values()].map((node) => this.netnsOf(node)),
      ...this.vms.map(({ netns }) => netns),
    ];
    const veth = ([one, other]: string[]) => `link add name ${one ?? ''} type veth peer name ${other ?? ''}`;
    return [
      ...[this.allocatorNetns, ...namespaces].map((name) => `netns add ${name}`),
      ...links.map(({ ends }) => veth(ends.map(({ name, node }) => `${name} netns ${this.netnsOf(node)}`))),
      ...[...hosts.values()].flatMap((host) =>
        this.#vmsOn(host).map((vm) => veth([`${vm.interface} netns ${this.netnsOf(host)}`, `eth0 netns ${vm.netns}`])),
      ),
    ];
  }

  /** The commands to run in each namespace. */
  setups(): Map<string, string[]> {
    const { hosts, switches } = this.fabric;
    return new Map([
      ...[...switches.values()].map((device) => [this.netnsOf(device), this.#switch(device)] as const),
      ...[...hosts.values()].map((host) => [this.netnsOf(host), this.#host(host)] as const),
      ...this.vms.map((vm) => [vm.netns, this.#vm(vm)] as const),
    ]);
  }

  #numberOf(host: string): number {
    return this.#numbers.get(host) ?? 0;
  }

  #vmsOn({ name }: Host): LabVm[] {
    return this.vms.filter(({ host }) => host === name);
  }

  #switch({ ports, driver }: Switch): string[] {
    if (this.isRouted) return [...raise(['lo']), ...ports.flatMap(routedPort)];
    return (driver === 'ovs' ? raise : bridge)(ports.map(({ name }) => name));
  }

  #host(host: Host): string[] {
    const h = this.#numberOf(host.name);
    const uplink = uplinkOf(host).name;
    const taps = this.#vmsOn(host).map((vm) => vm.interface);
    const others = [...this.#numbers.values()].filter((other) => other !== h && !this.isRouted);
    const underlay = this.isRouted
      ? [
          ...routedPort(uplinkOf(host)),
          ...addresses(uplink, `10.0.0.${h}/32`, `fd00::${h}/128`),
          ...routesBy(['10.0.0.0/8', 'fd00::/32'], host.ports),
        ]
      : [...raise([uplink]), ...addresses(uplink, `10.0.0.${h}/16`, `fd00::${h}/48`)];
    const onBridge = addresses(BRIDGE, `10.0.0.${h}/8`, `fd00::${h}/32`);
    switch (this.network) {
      case 'bridged':
        return [...bridge([uplink, ...taps]), ...onBridge];
      case 'ovs':
        return [...raise(['lo', BRIDGE, uplink, ...taps]), ...onBridge];
      case 'routed':
        return [
          ...bridge(taps),
          ...underlay,
          ...addresses(BRIDGE, `10.${h}.255.254/16`, `fd00:0:${h}::ffff/48`),
          ...others.flatMap((o) => [
            `route add 10.${o}.0.0/16 via 10.0.0.${o}`,
            `route add fd00:0:${o}::/48 via fd00::${o}`,
          ]),
        ];
      case 'vxlan':
        return [
          ...underlay,
          `link add name ${TUNNEL} type vxlan id 1 dstport 4789 local 10.0.0.${h} dev ${uplink}`,
          ...bridge([TUNNEL, ...taps]),
        ];
    }
  }

  /** For the `bridge` program: a tunnel sends broadcasts to every other host. */
  floodList(host: Host): string[] {
    const others = [...this.fabric.hosts.values()].filter((other) => other !== host && this.network === 'vxlan');
    return others.map((other) => `fdb append 00:00:00:00:00:00 dev ${TUNNEL} dst ${this.ipOf(other)}`);
  }

  #vm({ host, ip, ip6 }: LabVm): string[] {
    const h = this.#numberOf(host);
    const up = [
      'link set dev lo up',
      `link add name ${COPIER} txqueuelen 4096 up type ifb`,
      `link set dev eth0 mtu ${this.network === 'vxlan' ? 1450 : 1500} up`,
    ];
    if (this.network !== 'routed') return [...up, ...addresses('eth0', `${ip}/8`, `${ip6}/32`)];
    const routes = [`route add 10.0.0.0/8 via 10.${h}.255.254`, `route add fd00::/32 via fd00:0:${h}::ffff`];
    return [...up, ...addresses('eth0', `${ip}/16`, `${ip6}/48`), ...routes];
  }
}

const raise = (devices: string[]) => devices.map((device) => `link set dev ${device} up`);

/** An address that needs no checking is usable at once. */
function routedPort(port: Port): string[] {
  return [...raise([port.name]), `address add ${linkLocalOf(port)}/64 dev ${port.name} nodad`];
}

function addresses(device: string, ip: string, ip6: string): string[] {
  return [`address add ${ip} dev ${device}`, `address add ${ip6} dev ${device} nodad`];
}

function bridge(ports: string[]): string[] {
  return [
    'link set dev lo up',
    `link add name ${BRIDGE} type bridge mcast_snooping 0`,
    ...ports.map((port) => `link set dev ${port} master ${BRIDGE} up`),
    `link set dev ${BRIDGE} up`,
  ];
}
