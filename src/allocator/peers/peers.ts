/**
 * allocator/peers/ keeps track of hosts and switches, and of what they report.
 *
 * Every host and switch: sends each its state, and knows which have confirmed.
 */
import { present, quote } from '../../model/errors.js';
import {
  findHostOrGateway,
  hasLoops,
  hostsAndGatewaysOf,
  lacksAgent,
  type FabricNode,
  type Host,
  type Link,
  type Switch,
} from '../../model/fabric.js';
import type { Report, ToAgent } from '../../protocol/messages.js';
import { OtherRevision } from '../../protocol/revision.js';
import type { SwitchDriver, SwitchState } from '../../switches/driver.js';
import type { Logger } from '../../system/log.js';
import { RateLimit } from '../../system/rate-limit.js';
import { poll } from '../../system/time.js';
import type { Current } from '../control/snapshot.js';
import type { Enrolment } from '../rates/keys.js';
import { AgentlessPeer, HostPeer, type HostDesire } from './host-peer.js';
import type { Inventory } from './inventory.js';
import { pagesIn, stateMessage } from './rosters.js';
import { SwitchPeer } from './switch-peer.js';

/** A report that comes this soon after a state was sent may have crossed it, and is no sign that it was lost. */
const IN_FLIGHT_MS = 1000;
/** So may a report that waited to be read. A backlog that never ends must not keep a lost state from being sent again. */
const MOST_BACKLOG_MS = 10_000;

/** After a start or a reload, agents need this long to connect and report. */
export const SETTLING_MS = 3000;

export interface Wiring extends Enrolment {
  send: (host: string, message: ToAgent) => void;
  driverOf: (device: Switch) => SwitchDriver;
  /** The longest that the report in hand may have waited to be read. */
  backlogMs?: () => number;
  log: Logger;
}

export interface Listener {
  /** A host or a switch has confirmed something new, or has stopped enforcing. */
  onProgress: () => void;
  /** A switch says which of its ports have no carrier. */
  onPorts: (device: Switch, down: string[]) => void;
  /** What a switch cannot pin has changed. */
  onUnpinned: (device: Switch) => void;
}

export class Peers {
  /** Hosts that report an interface which they cannot enforce. */
  readonly withUnenforceable = new Set<Host>();
  /** Hosts whose agents have connected, and so may have a state that they have yet to report. */
  readonly greeted = new Set<Host>();
  /** After a restart, thousands connect at once. */
  readonly #greetings = new RateLimit(10, 200);
  readonly #hosts = new Map<Host, HostPeer>();
  readonly #switches = new Map<Switch, SwitchPeer>();
  #settledMs = 0;

  constructor(
    private readonly current: Current,
    private readonly term: { readonly epoch: number },
    private readonly wiring: Wiring,
    switchWrites: number,
    private readonly listener: Listener,
  ) {
    const { fabric } = current;
    for (const host of hostsAndGatewaysOf(fabric))
      this.#hosts.set(host, lacksAgent(host) ? new AgentlessPeer() : new HostPeer());
    for (const device of fabric.switches.values()) {
      const log = wiring.log.child({ switch: device.name });
      const own = { onProgress: listener.onProgress, onUnpinned: () => listener.onUnpinned(device) };
      this.#switches.set(device, new SwitchPeer(wiring.driverOf(device), log, switchWrites, own));
    }
  }

  get epoch(): number {
    return this.term.epoch;
  }

  host(host: Host): HostPeer {
    return present(this.#hosts.get(host));
  }

  switch(device: Switch): SwitchPeer {
    return present(this.#switches.get(device));
  }

  /** Where there is only one path, a dead link leaves nothing to decide. */
  start(): void {
    this.#settledMs = performance.now() + SETTLING_MS;
    for (const [device, peer] of this.#switches) {
      if (device.remote || hasLoops(this.current.fabric)) peer.watch((down) => this.hearPorts(device, down));
    }
  }

  /** At first all hosts seem silent. This waits until the hosts that have agents have answered, or have had time to. */
  async rollCall(inventory: Inventory): Promise<void> {
    const isOver = () => performance.now() >= this.#settledMs;
    if (isOver()) return;
    const known = [...this.#hosts.keys()].filter((host) => inventory.hasHeard(host));
    const isPresent = (host: Host) => !this.isSilent(host, performance.now());
    await poll(this.#settledMs - performance.now(), () => isOver() || known.every(isPresent), 20);
  }

  stop(): void {
    this.#settledMs = 0;
    for (const peer of this.#switches.values()) peer.stop();
  }

  of(node: FabricNode): HostPeer | SwitchPeer {
    return node.kind === 'host' ? this.host(node) : this.switch(node);
  }

  confirmed(node: FabricNode, generation: number): boolean {
    return this.of(node).hasConfirmed(generation);
  }

  /** A node that has been declared down is not waited for, and so is not silent. */
  isSilent(node: FabricNode, nowMs: number, ledger = this.current.ledger): boolean {
    return !this.of(node).responsive(nowMs) && !ledger.isCutOff(node);
  }

  silentNode(links: Iterable<Link>, nowMs: number, ledger = this.current.ledger): FabricNode | undefined {
    for (const { ends } of links) for (const { node } of ends) if (this.isSilent(node, nowMs, ledger)) return node;
    return undefined;
  }

  /** For asking `silentNode` about every tenant. Each node is looked at once. */
  silenceAt(nowMs: number): (links: Iterable<Link>) => boolean {
    const isSilent = new Uint8Array(this.current.fabric.links.length);
    for (const peers of [this.#hosts, this.#switches]) {
      for (const [node, peer] of peers) {
        if (peer.responsive(nowMs) || this.current.ledger.isCutOff(node)) continue;
        for (const { link } of node.ports) isSilent[link.index] = 1;
      }
    }
    return (links) => {
      for (const { index } of links) if (isSilent[index]) return true;
      return false;
    };
  }

  tellHost(host: Host, state: HostDesire, generation: number): void {
    if (this.host(host).update(state, generation, performance.now())) this.#sendState(host);
  }

  tellSwitch(device: Switch, state: SwitchState, generation: number): void {
    const peer = this.switch(device);
    if (peer.update(state, generation, performance.now())) void peer.sync();
  }

  watch({ name }: Host): void {
    this.wiring.send(name, { type: 'watch' });
  }

  /** The host's report has `id` once it has looked afresh for what would keep it from enforcing. */
  check({ name }: Host, id: number): void {
    this.wiring.send(name, { type: 'check', id });
  }

  checkSwitches(): void {
    for (const peer of this.#switches.values()) void peer.sync();
  }

  /** The epoch has changed, so every state is news. */
  tellAgain(): void {
    for (const host of this.#hosts.keys()) this.#sendState(host);
    this.checkSwitches();
  }

  hearPorts(device: Switch, down: string[]): void {
    this.switch(device).down = down;
    this.listener.onPorts(device, down);
  }

  /** Returns the host, unless it is refused. `report` is undefined when the agent has just connected. */
  hear(name: string, report: Report | OtherRevision | undefined): Host | undefined {
    const host = findHostOrGateway(this.current.fabric, name);
    const { send, log } = this.wiring;
    if (!host || lacksAgent(host)) {
      const reason = host
        ? `the fabric file says that ${name} has no agent; give it agent: true there`
        : `${quote(name)} is not a host of the fabric, or a switch with remote: true; give the agent its name there with --host or --switch`;
      if (!report) log.warn(`refused an agent: ${reason}`);
      send(name, { type: 'refusal', reason });
      return undefined;
    }
    if (report instanceof OtherRevision) this.#hearOtherRevision(this.host(host), report);
    else {
      this.greeted.add(host);
      if (report) this.#hearReport(host, report);
      else this.#sendState(host);
    }
    return host;
  }

  #hearReport(host: Host, report: Report): void {
    const { name } = host;
    const { log } = this.wiring;
    const peer = this.host(host);
    const nowMs = performance.now();
    const returned = !peer.connected(nowMs);
    const { epoch = 0, serial = 0 } = report.generation ?? {};
    const known = epoch === this.term.epoch && serial <= peer.generation ? serial : 0;
    if (returned) log[this.#greetings.admits() ? 'info' : 'debug']({ host: name }, 'agent connected');
    if (epoch > this.term.epoch)
      report.problems.push({ code: 'deposed', message: 'it follows an allocator that started later than this one' });
    if (report.problems.length || peer.problems.length) peer.setProblems(report.problems, log.child({ host: name }));
    if (report.unenforceable) this.withUnenforceable.add(host);
    else this.withUnenforceable.delete(host);
    peer.hear(report, nowMs);
    if (report.lacksPages) peer.pages = [];
    const arrivedMs = nowMs - Math.min(MOST_BACKLOG_MS, this.wiring.backlogMs?.() ?? 0);
    const hasMissed = report.lacksPages ?? (known !== peer.generation && arrivedMs - peer.sentMs > IN_FLIGHT_MS);
    if (hasMissed && epoch <= this.term.epoch) this.#sendState(host);
    if (peer.confirm(report.enforced ? known : 0, nowMs) || returned) this.listener.onProgress();
  }

  /** Nothing that the host's agent says can be read, so the host has confirmed nothing. */
  #hearOtherRevision(peer: HostPeer, { message }: OtherRevision): void {
    peer.setProblems([{ code: 'revision', message }], this.wiring.log);
    if (peer.confirm(0, performance.now())) this.listener.onProgress();
  }

  #sendState(host: Host): void {
    const peer = this.host(host);
    peer.sentMs = performance.now();
    if (!peer.state) return;
    const state = { generation: { epoch: this.term.epoch, serial: peer.generation }, ...peer.state };
    const pages = pagesIn(state);
    this.wiring.send(host.name, stateMessage(state, peer.pages ?? pages));
    peer.pages = pages;
  }
}
