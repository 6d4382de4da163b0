// The real allocator on a fake clock and a store in memory. Hosts and switch agents are models that confirm at once.
import { pino } from 'pino';
import { Running } from '../../dist/allocator/control/running.js';
import { Store } from '../../dist/allocator/store/store.js';
import { supersedes } from '../../dist/protocol/generation.js';
import { PageShelf } from '../../dist/protocol/rosters.js';
import { installClock } from './clock.js';
import { fabricOf } from './fabrics.js';

const TIMING = { intervalMs: 1000, drainMs: 100, switchWrites: 20, promotion: 'on-demand', probing: 'conservative' };

/** A test may set `isFull`, or a `beforeCommit` to wait for. */
export function memoryBackend(disk = new Map()) {
  const backend = {
    disk,
    place: 'memory',
    read: async () => new Map(disk),
    async commit(entries, expectedMeta) {
      await backend.beforeCommit?.(entries);
      if (backend.isFull) throw new Error('no space left on device');
      if (disk.get('meta') !== expectedMeta) throw new Error('another allocator has taken it over');
      for (const [key, text] of entries) text === undefined ? disk.delete(key) : disk.set(key, text);
    },
  };
  return backend;
}

export class ModelFabric {
  backend = memoryBackend();
  /** Every allocator that runs. `running` is the last that was started. */
  allocators = [];
  /** Each state that a node has taken, in order. */
  taken = [];

  /** Tests that make one must be serial, since it replaces the process's clock. */
  constructor(t, file, wiring = {}, timing = {}) {
    this.clock = installClock();
    t.teardown(() => this.clock.remove());
    Object.assign(this, { file, wiring, timing });
    const { hosts, gateways, switches } = fabricOf(file);
    const agents = [...hosts, ...[...gateways].filter(([, { gateway }]) => gateway.agent !== false), ...switches];
    /** A test may set a node's `isAway`, what `more` a host reports, and what changes `onCheck`. */
    this.nodes = Object.fromEntries(agents.map(([name, { kind }]) => [name, { name, kind }]));
    setInterval(() => Object.values(this.nodes).forEach((node) => this.#report(node)), 1000);
  }

  get control() {
    return this.running.control;
  }

  pass = (ms) => this.clock.tickAsync(ms);

  /** Leaves any earlier allocator running. */
  async start({ backend = this.backend, firstMode = 'enforce' } = {}) {
    const store = await Store.open(backend);
    store.beginIn(firstMode);
    const send = (name, message) => setTimeout(() => this.#receive(this.nodes[name], structuredClone(message)), 1);
    const around = {
      send,
      readFabric: async () => fabricOf(this.file),
      log: pino({ level: 'silent' }),
      ...this.wiring,
    };
    this.running = await Running.load(fabricOf(this.file), store, { ...TIMING, ...this.timing }, around);
    await this.running.start();
    this.allocators.push(this.running);
    for (const { name, isAway } of Object.values(this.nodes)) if (!isAway) this.running.hear(name, undefined);
    await this.pass(500);
    return this.running;
  }

  stop() {
    return Promise.all(this.allocators.splice(0).map((running) => running.stop()));
  }

  async restart(options) {
    await this.stop();
    return this.start(options);
  }

  comeBack(name) {
    this.nodes[name].isAway = false;
    this.#say(this.nodes[name], undefined);
  }

  #say({ name, isAway }, message) {
    for (const running of isAway ? [] : this.allocators) running.hear(name, structuredClone(message));
  }

  #report(node, news) {
    const { generation, state, checked, more } = node;
    if (node.kind === 'switch') return this.#say(node, { type: 'heartbeat', busy: false, epoch: generation?.epoch });
    const tenants = (state?.tenants ?? []).map(({ name, vms, reservationBps }) => ({
      name,
      attached: vms,
      txBps: reservationBps,
      rxBps: 0,
    }));
    this.#say(node, {
      type: 'report',
      generation,
      enforced: Boolean(state),
      tenants,
      checked,
      problems: [],
      ...more,
      ...news,
    });
  }

  #receive(node, { type, id, state, pages, generation = state?.generation }) {
    if (type === 'check' && !node.isAway) this.#report(Object.assign(node, { checked: id, ...node.onCheck }));
    if (node.isAway || !generation) return;
    // A host's `opened` is its state with what the pages have.
    const opened = type === 'state' && (node.shelf ??= new PageShelf()).open(state, node.name, pages);
    if (opened === undefined) return this.#report(node, { lacksPages: true });
    const isFresh = state && supersedes(generation, node.generation);
    if (isFresh) {
      Object.assign(node, { generation, state, opened });
      this.taken.push({ name: node.name, state });
    }
    if (type === 'state') this.#report(node);
    else this.#say(node, { type: 'reply', generation, error: state && !isFresh ? 'refused' : undefined });
  }
}
