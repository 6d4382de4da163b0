// Tenants with `vms: auto`, whose VMs start, stop and move at random. The allocator is real, and the clock, the hosts and a
// network that loses, repeats and delays their messages are simulated.
import assert from 'node:assert/strict';
import { pino } from 'pino';
import { Running } from '../../dist/allocator/control/running.js';
import { Store } from '../../dist/allocator/store/store.js';
import { checkTenant } from '../../dist/model/tenant.js';
import { randomOf } from '../../dist/simulator/workload.js';
import { noDriver } from '../../dist/switches/none.js';
import { installClock } from './clock.js';
import { fabricOf, racksFile, tenantOf } from './fabrics.js';
import { total } from './invariants.js';
import { uuidOf } from './libvirt.js';

const TIMING = { intervalMs: 1000, drainMs: 100, switchWrites: 20, promotion: 'periodic', keepPlaceMs: 3000 };
const EVENTS = 60;
const SLOTS = 5;
const RACKS = [
  ['h1', 'h2'],
  ['h3', 'h4'],
];
const HOSTS = RACKS.flat();
const TENANTS = { small: 40e6, large: 230e6, capped: 100e6 };
const MAX_VMS = 3;
/** Either side of each link: one for each host's, and the core. */
const CUTS = [...HOSTS.map((host) => [host]), RACKS[0]];

/** Worked out from the hose model alone. `places` have a `tenant` and a `host`, and no two are of one VM. */
function fits(places, reservableBps) {
  const owed = (side) =>
    Object.entries(TENANTS).map(([name, bps]) => {
      const own = places.filter(({ tenant }) => tenant === name);
      const near = own.filter(({ host }) => side.includes(host)).length;
      return bps * Math.min(near, own.length - near);
    });
  return (
    CUTS.every((side) => total(owed(side)) <= reservableBps) &&
    HOSTS.every((name) => places.filter(({ host }) => host === name).length <= SLOTS) &&
    places.filter(({ tenant }) => tenant === 'capped').length <= MAX_VMS
  );
}

class Cloud {
  disk = new Map();
  isFaulty = true;
  /** One for each host that a VM is on. */
  running = [];
  generations = new Map();
  /** ZeroMQ keeps one host's messages in order. */
  arrivalsMs = new Map();
  seen = { covered: 0, uncovered: 0, migrating: 0 };

  constructor(seed) {
    this.random = randomOf(seed, 'idleness');
    this.fabric = fabricOf(racksFile([2, 2], { slots: SLOTS, device: { driver: 'none' } }));
  }

  async begin() {
    await this.restart();
    const stated = Object.entries(TENANTS).map(([name, bps]) =>
      tenantOf(name, bps, 'auto', name === 'capped' ? { maxVms: MAX_VMS } : {}),
    );
    await this.allocator.admissions.add(stated.map((tenant) => checkTenant(this.fabric, tenant)));
    setInterval(() => HOSTS.forEach((host) => this.report(host)), TIMING.intervalMs);
  }

  pick = (items) => items[Math.floor(this.random() * items.length)];
  fault = (chance) => this.isFaulty && this.random() < chance;

  async restart() {
    const stopped = this.allocator?.stop();
    this.isLeading = false;
    this.endWrite?.();
    await stopped;
    const commit = async (entries) => {
      // Reports go on arriving while a slow disk writes.
      if (this.isLeading && this.fault(0.3)) await new Promise((resolve) => setTimeout((this.endWrite = resolve), 40));
      if (this.isLeading && this.fault(0.05)) throw new Error('the disk is full');
      for (const [key, text] of entries) text === undefined ? this.disk.delete(key) : this.disk.set(key, text);
    };
    const send = (host, { state }) => {
      if (state && !this.fault(0.2)) this.generations.set(host, state.generation);
    };
    const driverOf = () => noDriver;
    const store = await Store.open({ place: 'memory', read: async () => new Map(this.disk), commit });
    this.allocator = await Running.load(this.fabric, store, TIMING, { send, driverOf, log: pino({ level: 'silent' }) });
    await this.allocator.start();
    setTimeout(() => (this.isLeading = true), 0);
  }

  report(name) {
    const vms = this.running
      .filter(({ host }) => host === name)
      .map(({ tenant, n, sinceMs }) => ({ tenant, id: `${uuidOf(n)}/nic`, domain: { id: uuidOf(n), sinceMs } }));
    const report = { type: 'report', generation: this.generations.get(name), enforced: true, tenants: [], vms };
    for (let copies = this.fault(0.2) ? 0 : this.fault(0.1) ? 2 : 1; copies; copies--) {
      const atMs = Math.max(
        this.arrivalsMs.get(name) ?? 0,
        Date.now() + Math.ceil(this.random() * (this.fault(0.1) ? 2000 : 20)),
      );
      this.arrivalsMs.set(name, atMs);
      setTimeout(() => this.allocator.hear(name, { ...report, problems: [] }), atMs - Date.now());
    }
  }

  start(vm, host) {
    this.running.push({ ...vm, host, sinceMs: Date.now() });
    this.report(host);
  }

  stop(vm) {
    this.running = this.running.filter((other) => other !== vm);
    this.report(vm.host);
  }

  act(n) {
    const settled = this.running.filter((vm) => this.running.filter((other) => other.n === vm.n).length === 1);
    const vm = this.pick(settled);
    const roll = this.random();
    if (roll < 0.05) return this.restart();
    if (roll < 0.55 || !vm) return this.start({ n, tenant: this.pick(Object.keys(TENANTS)) }, this.pick(HOSTS));
    if (roll < 0.8) {
      this.stop(vm);
      const isReboot = roll < 0.62;
      return isReboot && setTimeout(() => this.start(vm, vm.host), 1000 * this.random());
    }
    this.start(vm, this.pick(HOSTS.filter((host) => host !== vm.host)));
    const leaving = roll < 0.95 ? vm : this.running.at(-1);
    setTimeout(() => this.stop(leaving), 2000 * this.random());
  }

  get places() {
    return [...this.allocator.control.tenants.values()].flatMap(({ spec }) =>
      Object.entries(spec.covered).flatMap(([host, ids]) => ids.map((id) => ({ tenant: spec.name, host, id }))),
    );
  }

  /** Wherever each migrating VM turns out to run, every link has the hose of those that are covered. */
  checkNoOverbooking() {
    const { tenants } = this.allocator.control;
    const { places } = this;
    for (const [i, side] of CUTS.entries()) {
      const { link } = this.fabric.ports.get(i < HOSTS.length ? `${side[0]}:eth0` : 'tor1:swp49');
      const reserved = (name) => tenants.get(name).links.get(link)?.[0] ?? 0;
      assert(total(Object.keys(TENANTS).map(reserved)) <= link.reservableBps, 'a link is overbooked');
      for (const [name, bps] of Object.entries(TENANTS)) {
        const idsOf = (isNear) =>
          new Set(
            places.flatMap(({ tenant, host, id }) => (tenant === name && side.includes(host) === isNear ? id : [])),
          );
        const [near, far] = [idsOf(true), idsOf(false)];
        const all = new Set([...near, ...far]).size;
        assert(reserved(name) >= bps * Math.min(near.size, far.size, Math.floor(all / 2)), `${name} lacks its hose`);
      }
    }
    for (const name of HOSTS) assert(places.filter(({ host }) => host === name).length <= SLOTS, 'too many VMs');
    assert(tenants.get('capped').spec.vms <= MAX_VMS, 'over maxVms');
    this.seen.migrating += places.length - new Set(places.map(({ id }) => id)).size;
  }

  /** Each place has a VM that runs, and each VM without one is reported and would not fit. */
  checkAtRest() {
    const { places } = this;
    const running = this.running.map(({ tenant, host, n }) => ({ tenant, host, id: `${uuidOf(n)}/nic` }));
    const text = (list) => list.map(({ tenant, host, id }) => `${tenant} ${host} ${id}`).sort();
    const uncovered = Object.keys(TENANTS).flatMap((tenant) =>
      (this.allocator.view.follower.uncoveredOf(this.allocator.control.tenants.get(tenant)) ?? []).map(
        ({ host, vm }) => ({
          tenant,
          host,
          id: vm,
        }),
      ),
    );
    assert.deepEqual(text([...places, ...uncovered]), text(running));
    const { reservableBps } = this.fabric.links[0];
    assert(fits(places, reservableBps));
    for (const vm of uncovered) assert(!fits([...places, vm], reservableBps), `${text([vm])} would fit`);
    this.seen.covered += places.length;
    this.seen.uncovered += uncovered.length;
  }
}

/** Throws at the first thing that is wrong. */
export async function playRoaming(seed) {
  const clock = installClock();
  try {
    const cloud = new Cloud(seed);
    await cloud.begin();
    const pass = async (ms) => {
      for (const untilMs = Date.now() + ms; Date.now() < untilMs; cloud.checkNoOverbooking()) await clock.tickAsync(50);
    };
    for (let event = 1; event <= EVENTS; event++) {
      await cloud.act(event);
      await pass(300 * cloud.random());
    }
    cloud.isFaulty = false;
    await pass(10_000);
    cloud.checkAtRest();
    return cloud.seen;
  } catch (error) {
    error.message = `seed ${seed}: ${error.message}`;
    throw error;
  } finally {
    clock.remove();
  }
}
