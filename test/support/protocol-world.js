// The real allocator on a simulated clock, network and disk. Hosts and switch agents are models that use its own rule
// for which state is newer.
import assert from 'node:assert/strict';
import { pino } from 'pino';
import { setMode } from '../../dist/allocator/control/mode-change.js';
import { Running } from '../../dist/allocator/control/running.js';
import { Checkup } from '../../dist/allocator/observe/health.js';
import { States } from '../../dist/allocator/states/states.js';
import { reservedAt } from '../../dist/model/hose.js';
import { supersedes } from '../../dist/protocol/generation.js';
import { randomOf } from '../../dist/simulator/workload.js';
import { Store } from '../../dist/allocator/store/store.js';
import { remove } from '../../dist/allocator/tenants/edits.js';
import { installClock } from './clock.js';
import { fabricOf, racksFile, tenantOf } from './fabrics.js';
import { admit, assertSound, total } from './invariants.js';

const TIMING = { intervalMs: 1000, drainMs: 100, switchWrites: 20, promotion: 'on-demand', probing: 'off' };
const EVENTS = 40;
/** What docs/observing.md states, and the longest that a message is under way here. */
const HEARING_MS = 2 * TIMING.intervalMs + 2000 + 2500;
const log = pino({ level: 'silent' });

const switchPortsOf = ({ links }) =>
  [...links.keys()].flatMap(({ ends }) => ends).filter(({ node }) => node.kind === 'switch');

class World {
  disk = new Map();
  faulty = true;
  /** By name. `live` is undefined for a request that was never answered. */
  tenants = new Map();
  busy = new Set();
  light = [];
  /** How often the fabric has been told not to enforce. Switches owe nothing to a host's state of an earlier era. */
  era = 0;
  seen = { tagged: 0, crashes: 0, enforced: 0, lapses: 0 };

  constructor(seed, clock, changesModes) {
    this.changesModes = changesModes;
    this.clock = clock;
    this.random = randomOf(seed, 'idleness');
    const device = { queues: 3, remote: true, queueChoice: this.pick(['port', 'class']) };
    this.fabric = fabricOf(racksFile([2, 2], { device, dscpPool: '1-4' }));
    this.nodes = new Map(
      [...this.fabric.hosts, ...this.fabric.switches].map(([name, { kind }]) => [name, { name, kind, up: true }]),
    );
    setInterval(() => this.nodes.forEach((node) => this.report(node)), 1000);
  }

  pick = (items) => items[Math.floor(this.random() * items.length)];
  fault = (chance) => this.faulty && this.random() < chance;

  get modes() {
    return JSON.parse(this.disk.get('modes') ?? '{"fabric":"enforce","hosts":[]}');
  }

  /** Lost, repeated, delayed, and so reordered. */
  carry(deliver) {
    for (let copies = this.fault(0.1) ? 0 : this.fault(0.1) ? 2 : 1; copies; copies--)
      setTimeout(deliver, this.random() * (this.fault(0.1) ? 2500 : 30));
  }

  /** A disk takes its time, and everything else goes on meanwhile. */
  async awaitDisk() {
    if (this.fault(0.2)) await new Promise((resolve) => setTimeout(resolve, this.random() * this.pick([20, 20, 400])));
  }

  /** The one before it, if that is still alive, carries on as a deposed leader. */
  async startAllocator() {
    /** `eras` has the era of its states, from each serial on. */
    const life = { alive: true, eras: [{ serial: 0, era: this.era }] };
    const crashAt = (chance) => {
      if (this.fault(chance)) this.crash(life);
      if (!life.alive) throw new Error('crashed');
    };
    const commit = async (texts, expectedMeta) => {
      if (life.hasStarted) await this.awaitDisk();
      crashAt(0.02);
      if (this.disk.get('meta') !== expectedMeta) throw new Error('deposed');
      for (const [key, text] of texts) text === undefined ? this.disk.delete(key) : this.disk.set(key, text);
      if (texts.has('modes') && this.modes.fabric !== 'enforce')
        life.eras.push({ serial: life.running.control.publisher.nextGeneration, era: ++this.era });
      if (life.hasStarted) await this.awaitDisk();
      crashAt(0.02);
    };
    const send = (name, message) => {
      if (this.fault(0.003)) this.crash(life);
      const { era } = life.eras.findLast(({ serial }) => serial <= (message.state?.generation?.serial ?? 0));
      const copy = { ...JSON.parse(JSON.stringify(message)), era };
      if (life.alive) this.carry(() => this.receive(this.nodes.get(name), copy));
    };
    const store = await Store.open({ place: 'memory', read: async () => new Map(this.disk), commit });
    life.running = await Running.load(this.fabric, store, TIMING, { send, log });
    const { tenants, ledger } = life.running.control;
    assertSound(ledger, [...tenants.values()]);
    for (const [name, tenant] of this.tenants)
      assert.equal(tenants.has(name), (tenant.live ??= tenants.has(name)), `invariant 7: ${name}`);
    [this.deposed, this.leader] = [[this.leader, ...(this.deposed ?? [])].filter((each) => each?.alive), life];
    await this.attempt(() => life.running.start());
    life.hasStarted = true;
    for (const node of this.nodes.values()) this.say(node, undefined);
  }

  crash(life) {
    if (!life.alive) return;
    life.alive = false;
    this.seen.crashes++;
    setTimeout(() => life.running.stop(), 0);
    setTimeout(() => this.leader === life && this.startAllocator(), 1 + 1000 * this.random());
  }

  /** Resolves with whether the step was answered. */
  async attempt(step) {
    const life = this.leader;
    try {
      await step();
      return life.alive;
    } catch (error) {
      if (!/(crashed|deposed|try again)$/.test(error.message)) throw error;
      return false;
    }
  }

  /** Until a request is answered, nobody knows whether the tenant is live. */
  request(tenant, live, step) {
    tenant.live = undefined;
    this.attempt(step).then((isAnswered) => isAnswered && (tenant.live = live));
  }

  say(node, message) {
    for (const life of node.up ? [this.leader, ...this.deposed] : [])
      this.carry(() => life.alive && life.running.hear(node.name, structuredClone(message)));
  }

  report(node) {
    if (node.kind === 'switch') return this.say(node, { type: 'heartbeat', busy: false });
    const here = node.enforced?.state.tenants ?? [];
    const named = (busy, limited) =>
      here.filter((each) => this.busy.has(each.name) === busy && each.limited === limited).map(({ name }) => name);
    const tenants = here.map(({ name, reservationBps }) => ({
      name,
      attached: 1,
      txBps: this.busy.has(name) ? reservationBps : 0,
      rxBps: 0,
    }));
    const { generation } = node.enforced ?? {};
    this.say(node, {
      type: 'report',
      generation,
      enforced: Boolean(generation) && !node.isFailing,
      tenants,
      idle: named(false, false),
      problems: node.isFailing ? [{ code: 'failing', message: 'the module is not loaded' }] : [],
    });
    if (named(true, true).length) this.say(node, { type: 'busy', tenants: named(true, true) });
  }

  /** A state is stored, then enforced, then confirmed, and its agent may die between any two. */
  receive(node, message) {
    if (!node.up || !message.state)
      return message.type === 'measure' && this.say(node, { type: 'reply', generation: message.generation });
    const { state, generation = state.generation } = message;
    const fresh = supersedes(generation, node.stored?.generation);
    if (fresh) node.stored = { generation, state, era: message.era };
    if (this.fault(0.01)) return this.restart(node);
    node.enforced = node.stored;
    if (node.kind === 'switch' && fresh) node.isFailing = false;
    if (this.fault(0.01)) return this.restart(node);
    if (node.kind === 'host') this.report(node);
    else this.say(node, { type: 'reply', generation, error: fresh ? undefined : 'late' });
  }

  restart(node, downMs = this.random() * this.pick([500, 500, 12_000])) {
    node.up = false;
    setTimeout(() => {
      Object.assign(node, { up: true, enforced: node.stored });
      this.say(node, undefined);
    }, downMs);
  }

  /** A switch has lost its queues until it is next written, or a host's kernel enforces nothing for a while. */
  fail(node) {
    node.isFailing = true;
    if (node.kind === 'host') setTimeout(() => (node.isFailing = false), 12_000 * this.random());
  }

  act() {
    const live = [...this.tenants].filter(([, tenant]) => tenant.live).map(([name]) => name);
    const [name, roll, { admissions }] = [this.pick(live), this.random(), this.leader.running];
    if (roll < 0.03) return this.startAllocator();
    if (roll < 0.06) return this.restart(this.pick([...this.nodes.values()]));
    if (roll < 0.08) return this.fail(this.pick([...this.nodes.values()]));
    if (roll < 0.25 && this.changesModes) {
      const mode = this.pick(['observe', 'off', 'enforce', 'enforce', 'enforce']);
      const host =
        mode !== 'enforce' || this.modes.fabric === 'enforce' ? this.pick([undefined, undefined, 'h1']) : undefined;
      return void (this.leader.alive && this.attempt(() => setMode(admissions.control, { mode, host, force: true })));
    }
    if (roll < 0.6 && name) return this.busy.delete(name) || this.busy.add(name);
    if (!this.leader.alive) return;
    if (live.length > 4)
      return this.request(this.tenants.get(name), false, () =>
        admissions.transact((now, draft) => remove(now, draft, name)),
      );
    const hosts = this.pick([
      [1, 2],
      [1, 3],
      [2, 4],
      [1, 3, 4],
    ]).map((n) => [`h${n}`, 1]);
    const spec = tenantOf(`t${this.tenants.size}`, this.pick([20e6, 90e6]), Object.fromEntries(hosts));
    const [tenant] = admit(this.fabric, [spec]).tenants;
    this.tenants.set(spec.name, { ...tenant });
    this.request(this.tenants.get(spec.name), true, () => admissions.add([spec]));
  }

  /** Follows what each host really tags through what each switch really has. Gives the queues that are too light. */
  lightQueues() {
    const used = new Map();
    for (const { name: host, enforced } of [...this.nodes.values()].filter(({ kind }) => kind === 'host')) {
      if (enforced?.state.mode !== 'enforce') continue;
      const isOwed = enforced.era === this.era;
      for (const { name, dscp, limited } of enforced.state.tenants) {
        assert.equal(limited, dscp === this.fabric.dscps.shared, `invariant 1: ${name} on ${host}`);
        const tenant = this.tenants.get(name);
        for (const port of switchPortsOf(tenant)) {
          const { state } = this.nodes.get(port.node.name).enforced ?? {};
          const { classes, ports = [] } = state && !state.isReleased ? state : {};
          const { queues = [], bestEffortWeight = 0 } = ports.find((each) => each.name === port.name) ?? {};
          const index = (classes ?? queues).find((each) => each.dscp === dscp)?.index;
          const key = `${port.id} ${index ?? `DSCP ${dscp}`}`;
          const weight = queues.find((each) => each.dscp === dscp)?.weight;
          const share = (weight ?? 0) / (bestEffortWeight + total(queues.map((each) => each.weight)) || 1);
          const { inside, all } =
            used.get(key) ?? used.set(key, { key, port, share, limited, inside: new Set(), all: new Set() }).get(key);
          all.add(tenant);
          assert(limited || all.size === 1, `invariant 5: two tenants in ${key}`);
          if (!isOwed) continue;
          inside.add(tenant);
          assert(limited || !tenant.live || weight, `invariant 5: ${name} is released before ${port.id} has its queue`);
          this.seen.tagged++;
        }
      }
    }
    return [...used.values()].filter(
      ({ port, share, inside }) =>
        [...inside].some(({ live }) => live) &&
        share * port.link.speedBps + 1 < total([...inside].map((each) => reservedAt(each, port))),
    );
  }

  /** Only a shared queue may be too light, and only on a switch that the allocator has given up waiting for. */
  checkWeights() {
    this.light = this.lightQueues();
    for (const { key, port, limited } of this.light)
      assert(limited && this.nodes.get(port.node.name).wasGivenUp, `invariant 1: ${key} is too light`);
  }

  /** Notes which nodes are in trouble, and since when. */
  watchNodes(nowMs) {
    for (const node of this.nodes.values()) {
      node.lapsedMs = node.up && !node.isFailing ? undefined : (node.lapsedMs ?? nowMs);
      const device = this.fabric.switches.get(node.name);
      if (!device) continue;
      const peers = [this.leader, ...this.deposed].map(({ running }) => running.control.peers.switch(device));
      if (peers.some((peer) => peer.isOverdue(nowMs))) node.wasGivenUp = true;
      else if (peers[0].current && !this.light.some(({ port }) => port.node === device)) node.wasGivenUp = false;
    }
  }

  /** Invariant 10. Only what happens to a node by itself may take time to be heard of. */
  checkStatus(nowMs) {
    if (!this.leader.alive) return;
    const checkup = new Checkup(this.leader.running.view);
    for (const [name, admitted] of this.leader.running.control.tenants) {
      const tenant = this.tenants.get(name);
      const hosts = [...tenant.hosts.keys()].map((host) => this.nodes.get(host.name));
      const switches = switchPortsOf(tenant).map(({ node }) => this.nodes.get(node.name));
      const lapsed = [...hosts, ...switches].find(({ lapsedMs }) => nowMs - lapsedMs > HEARING_MS);
      if (lapsed) this.seen.lapses++;
      if (checkup.of(admitted).state !== 'enforced') continue;
      this.seen.enforced++;
      const untold = hosts.find(({ enforced }) => !enforced?.state.tenants.some((each) => each.name === name));
      const light = this.light.find(({ inside }) => inside.has(tenant));
      const passive = [...hosts, ...switches].find(
        ({ enforced }) => enforced?.state.isReleased || /observe|off/.test(enforced?.state.mode),
      );
      const cause = lapsed?.name ?? untold?.name ?? passive?.name ?? light?.key;
      assert(!cause, `invariant 10: ${name} is called enforced in spite of ${cause}`);
    }
  }

  async pass(ms, onChange = () => this.checkWeights()) {
    let due = false;
    setTimeout(() => (due = true), ms);
    for (let before = ''; !due;) {
      await this.clock.nextAsync();
      const now = [...this.nodes.values()]
        .map(({ enforced }) => `${enforced?.generation.epoch} ${enforced?.generation.serial}`)
        .join();
      this.watchNodes(performance.now());
      if (before !== (before = now)) onChange();
      this.checkStatus(performance.now());
    }
  }

  /** What the allocator has kept of its work, and the order in which it did that, have changed no state. */
  checkStatesAfresh() {
    const { control } = this.leader.running;
    const states = new States(control, control.states.secrets);
    for (const host of this.fabric.hosts.values())
      assert.deepEqual(control.peers.host(host).state, states.ofHost(host));
    for (const device of this.fabric.switches.values())
      assert.deepEqual(control.peers.switch(device).state, states.ofSwitch(device));
  }

  /** What is enforced, without the generations. */
  picture() {
    return JSON.stringify(
      [...this.nodes.values()].map(
        ({ enforced: { state } }) => state.ports ?? state.tenants.map(({ name, dscp }) => [name, dscp]),
      ),
    );
  }

  async settle() {
    for (let calm = 0, tries = 0; calm < 3; calm = (await this.rest()) ? calm + 1 : 0) {
      assert(++tries < 40, 'invariant 6: it never settles');
      await this.pass(1000);
    }
  }

  async rest() {
    const { leases, peers, tenants } = this.leader.running.control;
    const nodes = [...this.fabric.hosts.values(), ...this.fabric.switches.values()];
    const settled =
      nodes.every((node) => peers.of(node).current && peers.of(node).responsive(performance.now())) &&
      ![...tenants.values()].some((tenant) => leases.moving(tenant));
    return this.leader.alive && settled;
  }
}

/** Throws at the first broken invariant. */
export async function playSchedule(seed, { changesModes = false } = {}) {
  const clock = installClock();
  try {
    const world = new World(seed, clock, changesModes);
    await world.startAllocator();
    for (let event = 0; event < EVENTS; event++) {
      await world.act();
      await world.pass(400 * world.random());
    }
    world.faulty = false;
    world.busy.clear();
    for (const life of world.deposed) world.crash(life);
    await world.settle();
    if (seed % 8 === 0) {
      // With nothing to confirm, only its silence gives it away.
      world.restart(world.pick([...world.nodes.values()]), HEARING_MS + 1500);
      await world.pass(HEARING_MS + 1500);
      await world.settle();
    }
    assert.deepEqual(world.lightQueues(), [], 'invariant 1: a queue stays too light');
    const { fabric, hosts } = world.modes;
    for (const { name, kind, enforced } of world.nodes.values()) {
      const { mode = fabric } = hosts.find(({ host }) => host === name) ?? {};
      const follows =
        kind === 'host' ? enforced.state.mode === mode : !enforced.state.isReleased === (mode === 'enforce');
      assert(follows, `invariant 7: ${name} is not in the mode that was stored`);
    }
    world.checkStatesAfresh();
    const picture = world.picture();
    world.crash(world.leader);
    await world.pass(2500, () =>
      assert.equal(world.picture(), picture, 'invariant 6: a restart changed what is enforced'),
    );
    return world.seen;
  } catch (error) {
    error.message = `schedule ${seed}: ${error.message}`;
    throw error;
  } finally {
    clock.remove();
  }
}
