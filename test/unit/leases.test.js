// Rebinding against hosts and switches that take their time, and sometimes never answer.
import test from 'ava';
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { planQueues } from '../../dist/allocator/states/port-plans.js';
import { switchStateOf } from '../../dist/allocator/states/switch-state.js';
import { termsOf } from '../../dist/allocator/states/terms.js';
import { Leases } from '../../dist/binding/leases.js';
import { allocateQueues } from '../../dist/binding/queues.js';
import { nodesOf } from '../../dist/model/fabric.js';
import { fabricOf, racksFile, SEEDED, tenantOf } from '../support/fabrics.js';
import { admit } from '../support/invariants.js';

const DRAIN_MS = 100;

class World {
  generation = 1;
  nowMs = 0;
  timing = { probing: 'off' };
  told = new Map();
  has = new Map();

  constructor(file, specs) {
    this.fabric = fabricOf(file);
    Object.assign(this, admit(this.fabric, specs));
    this.nodes = nodesOf(this.fabric.links);
    this.leases = new Leases(this);
    this.advance();
    for (const node of this.nodes) this.deliver(node);
  }

  bind(scores, silent = []) {
    const input = this.leases.candidates(
      this.tenants,
      (tenant) => scores[this.tenants.indexOf(tenant)],
      (links) => nodesOf(links).some(({ name }) => silent.includes(name)),
    );
    this.leases.aim(allocateQueues(this.ledger, input));
    this.advance();
  }

  advance() {
    const confirmed = (node, generation) => this.has.get(node).generation >= generation;
    for (let steps; (steps = this.leases.steps({ nowMs: this.nowMs, drainMsOf: () => DRAIN_MS, confirmed })).length;) {
      this.leases.take(steps, this.generation);
    }
    for (const node of this.nodes) {
      const state =
        node.kind === 'host'
          ? { tenants: this.ledger.tenantsAt(node).map((tenant) => termsOf(this, tenant, node)) }
          : switchStateOf(this.ledger, node, (port) => planQueues(this, port));
      this.told.set(node, { generation: this.generation, state });
    }
    this.generation++;
  }

  deliver(node) {
    this.has.set(node, this.told.get(node));
  }

  settle(silent = []) {
    for (let i = 0; i < 10; i++) {
      for (const node of this.nodes) if (!silent.includes(node.name)) this.deliver(node);
      this.nowMs += DRAIN_MS;
      this.advance();
    }
  }

  dedicated() {
    return this.tenants.filter((tenant) => this.leases.of(tenant)?.phase === 'dedicated').map(({ spec }) => spec.name);
  }

  /** Follows what each host really tags through what each switch really has. */
  check() {
    const owners = new Map();
    for (const tenant of this.tenants) {
      for (const host of tenant.hosts.keys()) {
        const { dscp, limited } = this.has.get(host).state.tenants.find(({ name }) => name === tenant.spec.name);
        assert.equal(limited, dscp === this.fabric.dscps.shared);
        if (limited) continue;
        for (const port of [...tenant.links.keys()].flatMap(({ ends }) => ends)) {
          if (port.node.kind === 'host') continue;
          const { queues } = this.has.get(port.node).state.ports.find(({ name }) => name === port.name);
          const queue = queues.find((each) => each.dscp === dscp);
          assert(queue, `${tenant.spec.name} is released before ${port.id} has its queue`);
          const key = `${port.id} ${queue.index}`;
          assert.equal(owners.get(key) ?? tenant.spec.name, tenant.spec.name);
          owners.set(key, tenant.spec.name);
        }
      }
    }
    return owners.size;
  }
}

const pair = (name, one, other) => tenantOf(name, 10e6, { [one]: 1, [other]: 1 });

test('in any order of confirmations, no host tags for a queue that is missing or another’s', (t) => {
  const step = fc.oneof(
    { weight: 1, arbitrary: fc.array(fc.nat(3), { minLength: 5, maxLength: 5 }) },
    { weight: 8, arbitrary: fc.nat(5) },
  );
  let tagged = 0;
  const property = fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
    const specs = [pair('a', 'h1', 'h3'), pair('b', 'h2', 'h4'), pair('c', 'h1', 'h2'), pair('d', 'h2', 'h3')];
    const file = racksFile([2, 2], { device: { queues: 3 }, dscpPool: '1-4' });
    const world = new World(file, [...specs, pair('e', 'h1', 'h4')]);
    for (const next of steps) {
      world.nowMs += 40;
      if (Array.isArray(next)) world.bind(next);
      else world.deliver(world.nodes[next]);
      world.advance();
      tagged += world.check();
    }
    world.settle();
    assert(world.tenants.every((tenant) => !world.leases.moving(tenant)));
  });
  fc.assert(property, { ...SEEDED, numRuns: 60 });
  t.true(tagged > 1000);
});

test('a silent host pins what it touches, and nothing else', (t) => {
  const specs = [pair('a', 'h1', 'h2'), pair('b', 'h1', 'h3'), pair('c', 'h4', 'h5'), pair('d', 'h4', 'h5')];
  const world = new World(racksFile([5], { device: { queues: 2 } }), specs);
  world.bind([1, 0, 1, 0]);
  world.settle();
  world.bind([0, 1, 0, 1]); // h2 falls silent before it hears of this
  world.settle(['h2']);
  t.deepEqual(world.dedicated(), ['d']);
  world.bind([0, 1, 0, 1], ['h2']);
  world.settle(['h2']);
  world.check();
  t.false(world.dedicated().includes('b'));
  world.bind([0, 1, 0, 1]);
  world.settle();
  t.deepEqual(world.dedicated(), ['b', 'd']);
});
