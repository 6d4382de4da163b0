/** The namespaces, devices and addresses of a lab, as `ip` commands. */
import { InputError } from '../model/errors.js';
import {
  hasLoops,
  hostsAndGatewaysOf,
  kindOf,
  peerOf,
  uplinkOf,
  type Fabric,
  type FabricNode,
  type Host,
  type Port,
  type Switch,
} from '../model/fabric.js';
import { bondCommands, usesBonds } from './bonds.js';
import { frrSwitchCommands, isLeaf } from './frr.js';
import { addressCommands, EVERYWHERE, routesBy } from './routing.js';

/** How a host joins its VMs to its uplink. In the last two, hosts route or bridge, and the switches run FRR. */
export const NETWORKS = ['bridged', 'routed', 'vxlan', 'ovs', 'bgp', 'evpn'] as const;
export type NetworkKind = (typeof NETWORKS)[number];

export const usesFrr = (network: NetworkKind): network is 'bgp' | 'evpn' => network === 'bgp' || network === 'evpn';

export const BRIDGE = 'qs-bridge';
const TUNNEL = 'qs-vxlan';
const COPIER = 'qs-copier';
const WAY_OUT = 'qs-outside';
/** The outside's addresses, from the ranges that are kept for documentation. */
const OUTSIDE = { ip: '198.51.100.1', ip6: '2001:db8::1' };
const FIRST_PORT_INDEX = 10_000;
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
  /** The VM's interface on the host. Inside the VM, the other end is eth0. */
  interface: string;
  ip: string;
  ip6: string;
  mac: string;
}

export interface Placed {
  name: string;
  hosts: Record<string, number>;
}

export function usesOvs({ switches }: Fabric, network: NetworkKind): boolean {
  return network === 'ovs' || [...switches.values()].some(({ driver }) => driver === 'ovs');
}

export function checkBuildable(fabric: Fabric, tenants: Placed[], network: NetworkKind): void {
  const bonded = hostsAndGatewaysOf(fabric).find(({ ports, bond }) => ports.length > 1 || bond);
  if (bonded && usesFrr(network))
    throw new InputError(
      `the lab's FRR has no multihoming, and ${bonded.name} has several links or a bond; leave out --network`,
    );
  if ((hasLoops(fabric) || bonded !== undefined || usesFrr(network)) && usesOvs(fabric, network)) {
    throw new InputError('the lab routes a fabric that has several paths, and builds Open vSwitch only as a bridge');
  }
  const vms = tenants.flatMap(({ hosts }) => Object.values(hosts)).reduce((sum, count) => sum + count, 0);
  if (fabric.hosts.size + fabric.gateways.size > MAX_HOSTS || vms > MAX_VMS)
    throw new InputError(`a lab has at most ${MAX_HOSTS} hosts and ${MAX_VMS} VMs`);
  const bonds = hostsAndGatewaysOf(fabric).flatMap(({ name, bond }) =>
    bond ? { id: `${name}:${bond}`, name: bond } : [],
  );
  for (const { id, name } of [...fabric.ports.values(), ...bonds]) {
    if (!/^[\w.-]{1,15}$/.test(name) || name === 'lo' || name.startsWith('qs-')) {
      throw new InputError(
        `the lab cannot name an interface after port ${id}: Linux allows 15 characters, without "/" or ":", and lo and qs-… are taken`,
      );
    }
  }
}

/**
 * Host number h has 10.0.0.h and fd00::h. Its VMs are in 10.h.0.0/16 and fd00:0:h::/48. Gateways are numbered after the
 * hosts. Every default route leads to the first, and on to one machine that stands for the outside.
 */
export class Blueprint {
  readonly vms: LabVm[] = [];
  /** The switches route for the hosts. Hosts then route too, unless they tunnel. */
  readonly isRouted: boolean;
  /** What FRR runs on the switches, if it does. */
  readonly frr: 'bgp' | 'evpn' | undefined;
  readonly network: Exclude<NetworkKind, 'bgp' | 'evpn'>;
  readonly #numbers: Map<string, number>;
  readonly #exit: Host | undefined;

  constructor(
    private readonly fabric: Fabric,
    tenants: Placed[],
    network: NetworkKind,
    readonly prefix: string,
  ) {
    this.frr = usesFrr(network) ? network : undefined;
    this.isRouted = network !== 'evpn' && (network === 'bgp' || hasLoops(fabric) || usesBonds(fabric));
    const onHosts = usesFrr(network) ? 'bridged' : network;
    this.network = this.isRouted && onHosts === 'bridged' ? 'routed' : onHosts;
    this.#numbers = new Map(hostsAndGatewaysOf(fabric).map(({ name }, i) => [name, i + 1]));
    [this.#exit] = fabric.gateways.values();
    for (const { name: tenant, hosts } of tenants) {
      for (const [host, count] of Object.entries(hosts)) {
        for (let i = 0; i < count; i++) {
          const h = this.#numberOf(host);
          const n = this.vms.length + 1;
          const ip = `10.${h}.${n >> 8}.${n & 255}`;
          const ip6 = `fd00:0:${h}::${n}`;
          const mac = `02:51:53:00:${n.toString(16).padStart(4, '0').replace(/^../, '$&:')}`;
          this.vms.push({ tenant, host, netns: `${prefix}vm${n}`, interface: `qs-vm${n}`, ip, ip6, mac });
        }
      }
    }
  }

  get allocatorNetns(): string {
    return `${this.prefix}allocator`;
  }

  /** Undefined for a fabric with no gateway. */
  get outside(): { netns: string; ip: string; ip6: string } | undefined {
    return this.#exit && { netns: `${this.prefix}outside`, ...OUTSIDE };
  }

  netnsOf(node: FabricNode): string {
    return `${this.prefix}${kindOf(node)}-${node.name}`;
  }

  ipOf({ name }: Host): string {
    return `10.0.0.${this.#numberOf(name)}`;
  }

  prefixesOf(host: Host): string[] {
    const h = this.#numberOf(host.name);
    const beyond = host === this.#exit ? EVERYWHERE : [];
    return [`10.0.0.${h}/32`, `10.${h}.0.0/16`, `fd00::${h}/128`, `fd00:0:${h}::/48`, ...beyond];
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
    const { outside } = this;
    const namespaces = [
      ...[...hostsAndGatewaysOf(this.fabric), ...switches.values()].map((node) => this.netnsOf(node)),
      ...[...this.vms, ...(outside ? [outside] : [])].map(({ netns }) => netns),
    ];
    const veth = (ends: string[]) => `link add name ${ends.join(' type veth peer name ')}`;
    return [
      ...[this.allocatorNetns, ...namespaces].map((name) => `netns add ${name}`),
      // The kernel passes on one loss of carrier a second, for the whole lab, unless a cable's ends differ in index.
      ...links.map(({ ends, index }) =>
        veth(
          ends.map(
            ({ name, node, side }) =>
              `${name} index ${FIRST_PORT_INDEX + 2 * index + side} netns ${this.netnsOf(node)}`,
          ),
        ),
      ),
      ...[...hosts.values()].flatMap((host) =>
        this.#vmsOn(host).map((vm) =>
          veth([`${vm.interface} netns ${this.netnsOf(host)}`, `eth0 netns ${vm.netns} address ${vm.mac}`]),
        ),
      ),
      ...(outside && this.#exit
        ? [veth([`${WAY_OUT} netns ${this.netnsOf(this.#exit)}`, `eth0 netns ${outside.netns}`])]
        : []),
    ];
  }

  /** The commands to run in each namespace. */
  setups(): Map<string, string[]> {
    const { hosts, gateways, switches } = this.fabric;
    return new Map([
      ...[...switches.values()].map((device) => [this.netnsOf(device), this.#switch(device)] as const),
      ...[...hosts.values()].map(
        (host) => [this.netnsOf(host), this.#host(host).concat(this.#hostsWayOut(host))] as const,
      ),
      ...[...gateways.values()].map((gateway) => [this.netnsOf(gateway), this.#gateway(gateway)] as const),
      ...(this.outside ? [[this.outside.netns, outsideSetup()] as const] : []),
      ...this.vms.map((vm) => [vm.netns, this.#vm(vm)] as const),
    ]);
  }

  #numberOf(host: string): number {
    return this.#numbers.get(host) ?? 0;
  }

  #vmsOn({ name }: Host): LabVm[] {
    return this.vms.filter(({ host }) => host === name);
  }

  /** Under BGP, a leaf announces each of its VMs by a host route, with nothing to cover them. */
  #frrSwitch(device: Switch): string[] {
    const downlinks = device.ports.filter((port) => peerOf(port).node.kind === 'host');
    if (this.frr === 'evpn') {
      const bridging = isLeaf(device) ? bridge(downlinks.map(({ name }) => name)) : [];
      return [...bridging, ...frrSwitchCommands(this.fabric, device, isLeaf(device) ? BRIDGE : undefined)];
    }
    const announced = (host: Host) => [
      ...this.prefixesOf(host).filter((prefix) => !/\/(16|48)$/.test(prefix)),
      ...this.#vmsOn(host).flatMap(({ ip, ip6 }) => [ip, ip6]),
    ];
    const routes = downlinks.flatMap((port) => {
      const { node } = peerOf(port);
      return node.kind === 'host' ? routesBy(announced(node), [port]) : [];
    });
    return [...frrSwitchCommands(this.fabric, device, undefined), ...routedPorts(downlinks), ...routes];
  }

  #switch(device: Switch): string[] {
    const { ports, driver } = device;
    if (this.frr) return this.#frrSwitch(device);
    if (this.isRouted) return [...raise(['lo']), ...routedPorts(ports)];
    return (driver === 'ovs' ? raise : bridge)(ports.map(({ name }) => name));
  }

  #host(host: Host): string[] {
    const h = this.#numberOf(host.name);
    const uplink = host.bond ?? uplinkOf(host).name;
    // A host that routes over several links has its address on none of them.
    const home = host.ports.length > 1 && !host.bond ? 'lo' : uplink;
    const taps = this.#vmsOn(host).map((vm) => vm.interface);
    const others = [...this.#numbers.values()].filter(
      (other) => other !== h && other <= this.fabric.hosts.size && !this.isRouted,
    );
    const underlay = this.isRouted
      ? [
          ...routedPorts(host.ports),
          ...addresses(home, `10.0.0.${h}/32`, `fd00::${h}/128`),
          ...routesBy(
            this.network === 'vxlan' ? ['10.0.0.0/16', 'fd00::/48'] : ['10.0.0.0/8', 'fd00::/32'],
            host.ports,
          ),
        ]
      : [...raise([uplink]), ...addresses(uplink, `10.0.0.${h}/16`, `fd00::${h}/48`)];
    const onBridge = addresses(BRIDGE, `10.0.0.${h}/8`, `fd00::${h}/32`);
    switch (host.gateway && this.network === 'ovs' ? 'bridged' : this.network) {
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
          `link add name ${TUNNEL} type vxlan id 1 dstport 4789 local 10.0.0.${h}${home === uplink ? ` dev ${uplink}` : ''}`,
          ...bridge([TUNNEL, ...taps]),
        ];
    }
  }

  #hostsWayOut(host: Host): string[] {
    if (!this.#exit) return [];
    const g = this.#numberOf(this.#exit.name);
    return this.isRouted ? routesBy(EVERYWHERE, host.ports) : defaultRoutes(`10.0.0.${g}`, `fd00::${g}`);
  }

  /** A gateway is a host with no VMs. Behind a tunnel, it needs an address on the VMs' side as well. */
  #gateway(gateway: Host): string[] {
    const { ip, ip6 } = this.#routerOfVms(gateway);
    return [
      ...this.#host(gateway),
      ...(this.network === 'vxlan' ? addresses(BRIDGE, `${ip}/8`, `${ip6}/32`) : []),
      ...(gateway === this.#exit ? unnumbered(WAY_OUT, 'fe80::1', 'fe80::2') : []),
    ];
  }

  #routerOfVms({ name }: Host): { ip: string; ip6: string } {
    const g = this.#numberOf(name);
    return this.network === 'vxlan'
      ? { ip: `10.${g}.255.254`, ip6: `fd00:0:${g}::ffff` }
      : { ip: `10.0.0.${g}`, ip6: `fd00::${g}` };
  }

  /** For the `bridge` program: a tunnel sends broadcasts to every other host. */
  floodList(host: Host): string[] {
    const others = hostsAndGatewaysOf(this.fabric).filter((other) => other !== host && this.network === 'vxlan');
    return others.map((other) => `fdb append 00:00:00:00:00:00 dev ${TUNNEL} dst ${this.ipOf(other)}`);
  }

  #vm({ host, ip, ip6 }: LabVm): string[] {
    const h = this.#numberOf(host);
    const up = [
      'link set dev lo up',
      `link add name ${COPIER} txqueuelen 4096 up type ifb`,
      `link set dev eth0 mtu ${this.network === 'vxlan' ? 1450 : 1500} up`,
    ];
    if (this.network !== 'routed') {
      const router = this.#exit && this.#routerOfVms(this.#exit);
      return [
        ...up,
        ...addresses('eth0', `${ip}/8`, `${ip6}/32`),
        ...(router ? defaultRoutes(router.ip, router.ip6) : []),
      ];
    }
    return [
      ...up,
      ...addresses('eth0', `${ip}/16`, `${ip6}/48`),
      ...defaultRoutes(`10.${h}.255.254`, `fd00:0:${h}::ffff`),
    ];
  }
}

const raise = (devices: string[]) => devices.map((device) => `link set dev ${device} up`);

const defaultRoutes = (ip: string, ip6: string) => [`route add 0.0.0.0/0 via ${ip}`, `route add ::/0 via ${ip6}`];

/** A cable whose other end is the way to everywhere. */
function unnumbered(device: string, near: string, far: string): string[] {
  const routes = EVERYWHERE.map((prefix) => `route add ${prefix} via inet6 ${far} dev ${device}`);
  return [...raise([device]), `address add ${near}/64 dev ${device} nodad`, ...routes];
}

function outsideSetup(): string[] {
  return [
    ...raise(['lo']),
    ...addresses('eth0', `${OUTSIDE.ip}/32`, `${OUTSIDE.ip6}/128`),
    ...unnumbered('eth0', 'fe80::2', 'fe80::1'),
  ];
}

function routedPorts(ports: Port[]): string[] {
  return [...bondCommands(ports), ...raise(ports.map(({ name }) => name)), ...addressCommands(ports)];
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
