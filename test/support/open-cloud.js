// Traffic that leaves its tenant. The tests and the benchmark run the same scenarios, all in one lab:
//
//   h1 ─┐            ┌─ h3
//   h2 ─┴─ tor1 ── tor2 ── h4
//                    └─ fw1 ── the outside
//
// Every rate is a share of the links' speed.
import { readFileSync, writeFileSync } from 'node:fs';
import { fifoCommands } from '../../dist/lab/fifo.js';
import { run } from '../../dist/system/programs.js';
import { fabricOf, racksFile, tenantOf } from './fabrics.js';
import { ipv4 } from './frames.js';
import { blaster, ping, ratesOf, startFlows, startLab, stopFlows } from './labs.js';
import { flood, macOf, tc } from './sandbox.js';
import { until } from './until.js';

export const BACKUP_PORT = 6000;

export class OpenCloud {
  static async start(speedBps) {
    const file = racksFile([2, 2], { speed: `${speedBps}bit`, gateways: { fw1: { agent: true } } });
    file.links.push({ ends: ['fw1:eth0', 'tor2:swp48'], speed: `${speedBps}bit` });
    const lab = await startLab(file, [tenantOf('spare', 1000, { h1: 3, h2: 2, h3: 1, h4: 2 })], { intervalMs: 2000 });
    return new OpenCloud(lab, speedBps);
  }

  constructor(lab, speedBps) {
    this.lab = lab;
    this.speedBps = speedBps;
    this.file = JSON.parse(readFileSync(lab.description.fabric, 'utf8'));
    this.hosts = lab.hosts;
  }

  vm = (name, host) => this.lab.vm(name, host);

  /** Gives the lab's VMs to other tenants, as { name: [share, hosts, outside] }, and changes the fabric to suit. */
  async cast(tenants, { device = {}, backup, ...fabric } = {}) {
    const { lab, speedBps } = this;
    for (const { name } of (await lab.allocator.list()).tenants) await lab.allocator.remove(name);
    const switches = Object.entries(this.file.switches).map(([name, each]) => [name, { ...each, ...device }]);
    const services = backup
      ? {
          backup: {
            match: { tcp: BACKUP_PORT },
            guarantee: `${Math.round(backup * speedBps)}bit`,
            hosts: ['h1', 'h4'],
          },
        }
      : {};
    const text = JSON.stringify({ ...this.file, switches: Object.fromEntries(switches), services, ...fabric });
    if (text !== readFileSync(lab.description.fabric, 'utf8')) {
      writeFileSync(lab.description.fabric, text);
      await lab.allocator.reload();
    }

    const specs = Object.entries(tenants).map(([name, [share, hosts, outside]]) =>
      tenantOf(
        name,
        Math.round(share * speedBps),
        Object.fromEntries(hosts.map((host) => [host, 1])),
        outside && { outside: Math.round(outside * speedBps) },
      ),
    );
    const admitted = await lab.allocator.addAll(specs);
    const attached = lab.vms.filter(({ tenant }) => tenant);
    for (const vm of lab.vms) vm.tenant = undefined;
    for (const { name, hosts } of specs) {
      for (const host of Object.keys(hosts)) {
        const vm = Object.assign(lab.vm(undefined, host), { tenant: name });
        await lab.agent(host).attach(vm.interface, name, undefined, undefined, [vm.mac]);
      }
    }
    // One that is left over would be an uncovered VM of the next tenant to have its tenant's name.
    for (const vm of attached) if (!vm.tenant) await lab.agent(vm.host).detach(vm.interface);
    await this.settle();
    return admitted.tenants;
  }

  settle() {
    return until('everything is enforced', async () => {
      const { tenants, services, switches } = await this.lab.allocator.status();
      const isReady = (each) => each.enforced && !each.rebinding && !each.pinnedBy && each.attached >= each.vms;
      return [...tenants, ...services].every(isReady) && switches.every(({ current }) => current);
    });
  }

  /** From the next cast on. There is no way back. */
  async removeGatewayAgent() {
    const { lab } = this;
    await lab.kill('fw1');
    const [program, ...args] = lab.daemons.fw1.command;
    await run(program, [...args, '--uninstall'], { env: lab.env });
    await tc(lab.gateways.fw1.netns, ...fifoCommands(fabricOf(this.file).gateways.get('fw1')));
    this.file.gateways.fw1.agent = false;
    // Its leases must not wait for it.
    for (const { name } of (await lab.allocator.list()).tenants) await lab.allocator.remove(name);
  }

  /** Runs the flows of `rivals`, and then those of `measured` beside them. Gives the shares of the latter. */
  async contest(measured, rivals, seconds, meanwhile = () => {}) {
    const others = await startFlows(...rivals);
    const flows = await startFlows(...measured);
    try {
      const rates = await ratesOf(flows, seconds);
      return { shares: rates.map((bps) => bps / this.speedBps), found: await meanwhile() };
    } finally {
      stopFlows(...others, ...flows);
    }
  }

  /** A tenant of 30% sends to a host's own address, while one of 5% fills the core. */
  async leavingTheTenant(seconds) {
    await this.cast({ web: [0.3, ['h1', 'h2']], batch: [0.05, ['h2', 'h4']] });
    const { shares, found } = await this.contest(
      [{ from: this.vm('web', 'h1'), to: this.hosts.h3 }],
      [{ from: this.vm('batch', 'h2'), to: this.vm('batch', 'h4'), streams: 16 }],
      seconds,
      () =>
        Promise.all([
          ping(this.vm('web', 'h1'), this.hosts.h3.ip, '-c', '10', '-i', '0.05'),
          this.lab.allocator.explain('web'),
        ]),
    );
    return { share: shares[0], pingsMs: found[0], explanation: found[1] };
  }

  /** Two tenants send best effort from one host, with 1 flow and with 12, on a link that a busy third has reserved 10% of. */
  async sharingBestEffort(seconds) {
    await this.cast({ one: [0.01, ['h1']], many: [0.01, ['h1']], busy: [0.1, ['h1', 'h4']] });
    const { shares } = await this.contest(
      [
        { from: this.vm('one', 'h1'), to: this.hosts.h2 },
        { from: this.vm('many', 'h1'), to: this.hosts.h2, streams: 12 },
      ],
      [{ from: this.vm('busy', 'h1'), to: this.vm('busy', 'h4'), streams: 8 }],
      seconds,
    );
    return { one: shares[0], many: shares[1] };
  }

  /** Two tenants hold one DSCP on trees that do not meet, and the smaller sends 16 flows into the other's rack. */
  async strayingTag(seconds, queueChoice) {
    const tenants = { noisy: [0.05, ['h1', 'h2']], victim: [0.6, ['h3', 'h4']] };
    await this.cast(tenants, { dscpPool: [9, 11, 13], device: { queueChoice } });
    const dscps = (await this.lab.allocator.list()).tenants.map(({ dscp }) => dscp);
    const { shares } = await this.contest(
      [{ from: this.vm('victim', 'h3'), to: this.vm('victim', 'h4') }],
      [{ from: this.vm('noisy', 'h1'), to: this.hosts.h4, streams: 16 }],
      seconds,
    );
    return { dscps, ofGuarantee: shares[0] / 0.6 };
  }

  /** A host sends four bulk flows beside a busy tenant of 30%, with no service declared. It pings, and so does its neighbour. */
  async hostsOwnBulk(seconds, pings) {
    await this.cast({ busy: [0.3, ['h2', 'h4']] });
    const pingFrom = (from, to) => ping(this.hosts[from], this.hosts[to].ip, '-c', String(pings), '-i', '0.02');
    const { shares, found } = await this.contest(
      [{ from: this.hosts.h2, to: this.hosts.h4, streams: 4 }],
      [{ from: this.vm('busy', 'h2'), to: this.vm('busy', 'h4'), streams: 8 }],
      seconds,
      () => Promise.all([pingFrom('h1', 'h3'), pingFrom('h2', 'h4')]),
    );
    return { share: shares[0], neighbourMs: found[0], ownMs: found[1] };
  }

  /** UDP from the outside, to each of `targets` in turn with its DSCP. Returns a function that ends it. */
  async floodFromOutside(share, targets) {
    const { outside, gateways } = this.lab;
    const [fromMac, toMac] = await Promise.all([macOf(outside.netns, 'eth0'), macOf(gateways.fw1.netns, 'qs-outside')]);
    const frames = targets.map(([{ ip }, dscp]) =>
      ipv4({ from: outside.ip, to: ip, fromMac, toMac, dscp, length: 1486 }),
    );
    return flood(outside.netns, 'eth0', (share * this.speedBps) / 8 / 1500, frames, 120);
  }

  /**
   * A tenant, a service and an outside guarantee of 28% each start one flow across the core. They meet 16 flows of best
   * effort, another tenant's UDP flood, and a flood from the outside. Both floods are aimed at them, with their DSCPs.
   * Gives shares of their guarantees, and the round trips of pings between the hosts.
   */
  async underSiege(seconds, device = {}) {
    const guarantee = 0.28;
    const tenants = { db: [guarantee, ['h1', 'h4']], site: [0.001, ['h1'], guarantee], noisy: [0.05, ['h1', 'h2']] };
    await this.cast(tenants, { backup: guarantee, device });
    const { lab, hosts } = this;
    const [db, site, backup] = await Promise.all(
      ['db', 'site', 'backup'].map(async (name) => (await lab.tenant(name)).dscp),
    );
    const rivals = await startFlows({ from: this.vm('noisy', 'h2'), to: hosts.h4, streams: 16 });
    const stops = [
      (await blaster(this.vm('noisy', 'h1'), this.vm('db', 'h4'), 0.8 * this.speedBps, { dscp: db, length: 1486 }))(),
      await this.floodFromOutside(0.9, [
        [this.vm('db', 'h4'), db],
        [hosts.h4, backup],
        [this.vm('site', 'h1'), site],
        [this.vm('db', 'h4'), 0],
        [hosts.h4, 48],
      ]),
    ];
    let flows = [];
    try {
      flows = await startFlows(
        { from: this.vm('db', 'h1'), to: this.vm('db', 'h4') },
        { from: hosts.h1, to: hosts.h4, port: BACKUP_PORT },
        { from: this.vm('site', 'h1'), to: lab.outside },
      );
      const [rates, pingsMs] = await Promise.all([
        ratesOf(flows, seconds, 1.5),
        ping(hosts.h1, hosts.h4.ip, '-c', '40', '-i', '0.1'),
      ]);
      const [tenant, service, outside] = rates.map((bps) => bps / guarantee / this.speedBps);
      return { tenant, service, outside, pingsMs };
    } finally {
      stopFlows(...rivals, ...flows);
      await Promise.all(stops.map((stop) => stop()));
    }
  }

  /** One flow comes in to a VM that has bought 60%, beside 16 to one that has bought nothing. */
  async comingIn(seconds, device = {}) {
    await this.cast({ site: [0.001, ['h1'], 0.6], other: [0.001, ['h2']] }, { device });
    const { outside } = this.lab;
    const { shares } = await this.contest(
      [{ from: outside, to: this.vm('site', 'h1') }],
      [{ from: outside, to: this.vm('other', 'h2'), streams: 16 }],
      seconds,
    );
    return shares[0] / 0.6;
  }
}
