// The real allocator on a simulated clock, with a disk that can fill and agents whose reports a test writes.
import { pino } from 'pino';
import { ROUTES } from '../../dist/allocator/api/routes.js';
import { Leadership } from '../../dist/allocator/control/leadership.js';
import { Running } from '../../dist/allocator/control/running.js';
import { explain } from '../../dist/allocator/observe/explain.js';
import { statusOf, tenantStatus } from '../../dist/allocator/observe/status.js';
import { Store } from '../../dist/allocator/store/store.js';
import { checkTenant, tenantRequestSchema } from '../../dist/model/tenant.js';
import { openDriver } from '../../dist/switches/open.js';
import { installClock } from './clock.js';
import { fabricOf } from './fabrics.js';
import { memoryBackend } from './model-fabric.js';

const TIMING = {
  intervalMs: 1000,
  drainMs: 100,
  switchWrites: 20,
  promotion: 'interval',
  probing: 'off',
  keepPlaceMs: 0,
};

/** It replaces the process's clock, so its tests are serial. */
export class ClockedAllocator {
  /** By host: what its reports have, besides those of an idle agent. `tx` and `rx` are its link's rates. */
  reports = {};
  silent = new Set();
  disk = memoryBackend();
  #states = new Map();

  static async start(t, file, tenants = [], timing = {}) {
    const allocator = Object.assign(new ClockedAllocator(t, file), { timing: { ...TIMING, ...timing } });
    await allocator.resume();
    await allocator.pass(4);
    for (const tenant of tenants) await allocator.add(tenant);
    await allocator.pass(2);
    return allocator;
  }

  constructor(t, file) {
    this.clock = installClock(Date.UTC(2026, 5, 15, 12));
    t.teardown(() => this.running.stop().then(this.clock.remove));
    this.file = file;
    this.fabric = fabricOf(file);
  }

  /** Starts an allocator on what the disk has. */
  async resume() {
    const store = await Store.open(this.disk);
    const send = (name, { state }) => state && setTimeout(() => (this.#states.set(name, state), this.#report(name)), 1);
    const driverOf = (device) => openDriver(device);
    const around = {
      send,
      driverOf,
      readFabric: async () => (this.fabric = fabricOf(this.file)),
      log: pino({ level: 'silent' }),
    };
    this.running = await Running.load(this.fabric, store, this.timing, around);
    await this.running.start();
  }

  add(tenant) {
    return this.running.admissions.add([checkTenant(this.fabric, tenantRequestSchema.parse(tenant))]);
  }

  /** Does what the API does for a request such as 'DELETE /v1/tenants/:name'. */
  ask(line, { name, input } = {}) {
    const route = ROUTES.find(({ method, path }) => `${method} ${path}` === line);
    const request = { name, input: route.input?.parse(input) };
    const leadership = Object.assign(new Leadership(), { running: this.running });
    return leadership.serve((running) => route.act(running, request), { isChange: route.method !== 'GET' });
  }

  #report(name) {
    if (this.silent.has(name)) return;
    const { tx = 0, rx = 0, problems = [], ...more } = this.reports[name] ?? {};
    const { ports } = this.fabric.hosts.get(name) ?? this.fabric.gateways.get(name);
    this.running.hear(name, {
      type: 'report',
      generation: this.#states.get(name)?.generation,
      enforced: true,
      datapath: 'script',
      tenants: [],
      own: { macs: [], ips: [], subnets: [], routerMacs: [] },
      links: ports.map((port) => ({ name: port.name, txBps: tx, rxBps: rx, speedBps: port.link.speedBps })),
      unmanaged: [],
      problems: [...problems],
      ...more,
    });
  }

  async pass(seconds) {
    const gateways = [...this.fabric.gateways.values()].filter(({ gateway }) => gateway.agent);
    for (let second = 0; second < seconds; second++) {
      for (const { name } of [...this.fabric.hosts.values(), ...gateways]) this.#report(name);
      await this.clock.tickAsync(1000);
    }
  }

  stepClock(ms) {
    this.clock.setSystemTime(Date.now() + ms);
  }

  status = () => statusOf(this.running.view);
  show = (name) => tenantStatus(this.running.view, this.running.control.tenants.get(name));
  explain = (name) => explain(this.running.view, this.running.control.tenants.get(name));
  report = (name, fromMs = 0, toMs = Date.now()) => this.running.history.reportOf(name, fromMs, toMs);
}

/** A tenant's entry in a host's report. */
export const usage = (name, txBps, rxBps, more) => ({ name, attached: 1, txBps, rxBps, ...more });
