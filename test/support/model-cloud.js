// A cloud on a simulated clock: the real allocator, each agent's real plan for its kernel, and the datapaths' real decisions.
// Only the wires are a model. They forward as switches do, by MAC, or by IP where the MAC is a router's.
import { execFileSync } from 'node:child_process';
import { pino } from 'pino';
import { Running } from '../../dist/allocator/control/running.js';
import { encodeEntries, encodeSteering } from '../../dist/agent/datapath/steering.js';
import { dscpBits } from '../../dist/model/dscp.js';
import { Refusal } from '../../dist/model/errors.js';
import { Store } from '../../dist/allocator/store/store.js';
import { memoryBackend } from './model-fabric.js';
import { kernelStateOf } from './steering.js';

const TIMING = { intervalMs: 1000, drainMs: 100, switchWrites: 20, promotion: 'on-demand', probing: 'off' };
const [FROM_VM_UNCHECKED, FROM_HOST_SOCKET, FROM_ELSEWHERE] = [1, 3, 5];
const TENANT_DSCP = 0xff;
export const ROUTER_MAC = '02:00:00:00:ff:ff';

const peerOf = (port) => port.link.ends.find((end) => end !== port);

export class ModelCloud {
  /** By name: the last state that each host, gateway and switch was sent. */
  states = new Map();
  /** Each has a `mac`, an `ip` and a `host`. A VM also has a `tenant`. */
  machines = [];

  static async start(fabric, clock) {
    const cloud = Object.assign(new ModelCloud(), { fabric, clock });
    await cloud.#startAllocator();
    return cloud;
  }

  async #startAllocator() {
    const { fabric } = this;
    const store = await Store.open(memoryBackend());
    const send = (name, message) => setTimeout(() => this.#receive(name, JSON.parse(JSON.stringify(message))), 1);
    this.running = await Running.load(fabric, store, TIMING, { send, log: pino({ level: 'silent' }) });
    for (const host of [...fabric.hosts.values(), ...fabric.gateways.values()]) this.#addMachine({ host });
    await this.running.start();
    for (const name of [...this.agents.map((host) => host.name), ...fabric.switches.keys()])
      this.running.hear(name, undefined);
  }

  get agents() {
    return [
      ...this.fabric.hosts.values(),
      ...[...this.fabric.gateways.values()].filter(({ gateway }) => gateway.agent),
    ];
  }

  #addMachine(machine) {
    const number = this.machines.length + 1;
    const [high, low] = [number >> 8, number & 255];
    const mac = `02:00:00:00:0${high}:${low.toString(16).padStart(2, '0')}`;
    this.machines.push({ ...machine, mac, ip: `10.1.${high}.${low}`, ifindex: number, label: `tap${number}` });
  }

  machineOf = (host) => this.machines.find((each) => each.host === host && !each.tenant);
  vmsOn = (host) => this.machines.filter((each) => each.host === host && each.tenant);

  /** Admits it if it fits, and starts its VMs. */
  async admit(spec) {
    try {
      const [{ hosts }] = await this.running.admissions.add([spec]);
      for (const [host, vms] of hosts) for (let i = 0; i < vms; i++) this.#addMachine({ host, tenant: spec.name });
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
    }
  }

  #receive(name, message) {
    const { state, generation = state?.generation } = message;
    if (state) this.states.set(name, state);
    if (this.fabric.switches.has(name))
      this.running.hear(name, { type: 'reply', generation, measures: state ? undefined : this.measuresOf?.(name) });
    else if (state) this.#report(this.agents.find((host) => host.name === name));
  }

  #report(host) {
    const { mac, ip } = this.machineOf(host);
    const { generation, tenants = [] } = this.states.get(host.name) ?? {};
    const usageOf = ({ name, vms, reservationBps }) => ({
      name,
      attached: vms,
      txBps: this.busy?.has(name) ? reservationBps : 0,
      rxBps: 0,
    });
    this.running.hear(host.name, {
      type: 'report',
      generation,
      enforced: true,
      tenants: tenants.map(usageOf),
      own: { macs: [mac], ips: [ip], subnets: [], routerMacs: [ROUTER_MAC] },
      vms: this.vmsOn(host).map((vm) => ({ tenant: vm.tenant, macs: [vm.mac], addresses: [vm.ip] })),
      problems: [],
    });
  }

  async pass(seconds) {
    for (let second = 0; second < seconds; second++) {
      for (const host of this.agents) this.#report(host);
      for (const name of this.fabric.switches.keys()) this.running.hear(name, { type: 'heartbeat', busy: false });
      await this.clock.tickAsync(1000);
    }
  }

  /** `packets` have a `frame`, and the machine that they are `from`, or none if they are forwarded. Gives their DSCPs. */
  dscpsFrom(host, packets, steerProgram) {
    const state = this.states.get(host.name);
    const around = { macs: [this.machineOf(host).mac], routerMacs: [ROUTER_MAC] };
    const { tenants, vms, addresses, policy } = kernelStateOf(state, this.vmsOn(host), around);
    const vmOf = (ifindex) => vms.find((vm) => vm.ifindex === ifindex);
    const input = Buffer.concat([
      policy,
      Buffer.from(BigUint64Array.of(dscpBits(state.dscpPool)).buffer),
      Buffer.from(Uint32Array.of(addresses.length).buffer),
      encodeEntries(addresses),
      ...packets.map(({ from, frame }) => {
        const origin = !from ? FROM_ELSEWHERE : from.tenant ? FROM_VM_UNCHECKED : FROM_HOST_SOCKET;
        const steering = encodeSteering(vmOf(from?.ifindex)?.steering);
        return Buffer.concat([steering, Buffer.from(Uint32Array.of(origin).buffer), frame], 144);
      }),
    ]);
    const lines = String(execFileSync(steerProgram, { input })).split('\n');
    return packets.map(({ from }, i) => {
      const [ifindex, dscp] = lines[i].split(' ').map(Number);
      return dscp === TENANT_DSCP
        ? tenants.find(({ name }) => name === vmOf(ifindex || from.ifindex).tenant).dscp
        : dscp;
    });
  }

  /** Every switch port by which a packet may leave: a pin's if there is one, and otherwise any on a shortest path. */
  portsBetween(from, to, routedIp) {
    const hops = new Map([[to, 0]]);
    for (const [node, count] of hops)
      for (const { node: next } of node.ports.map(peerOf)) if (!hops.has(next)) hops.set(next, count + 1);
    const onwardFrom = (node) => {
      const pin = this.states.get(node.name)?.pins?.find(({ addresses }) => addresses.includes(routedIp));
      const isTaken = (port) => (pin ? port.name === pin.port : hops.get(peerOf(port).node) < hops.get(node));
      return node.ports.filter(isTaken).flatMap((port) => [port, ...onwardFrom(peerOf(port).node)]);
    };
    return onwardFrom(from).filter(({ node }) => node.kind === 'switch');
  }

  /** The tenant or service that has this port's dedicated queue for a DSCP, or all those that have its shared one. */
  ownersOf(port, dscp) {
    const { classes, ports } = this.states.get(port.node.name);
    const { queues } = ports.find(({ name }) => name === port.name);
    const index = (classes ?? queues).find((each) => each.dscp === dscp)?.index;
    const queue = queues.find((each) => (classes ? index !== undefined && each.index === index : each.dscp === dscp));
    if (!queue) return undefined;
    const tagOf = ({ spec, hosts }) =>
      this.states.get([...hosts.keys()][0].name).tenants.find(({ name }) => name === spec.name).dscp;
    const tenants = this.running.control.ledger.tenantsOn(port.link);
    return tenants.filter((tenant) => tagOf(tenant) === queue.dscp).map(({ spec }) => spec.name);
  }
}
