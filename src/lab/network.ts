/** Builds what a blueprint describes, and keeps a routed fabric's routes right while links come and go. */
import { join } from 'node:path';
import { hostsAndGatewaysOf, lacksAgent, type Fabric, type FabricNode, type Port } from '../model/fabric.js';
import { watchSwitch } from '../switches/pins/watch.js';
import { attempt, run } from '../system/programs.js';
import { Serial } from '../system/serial.js';
import { BRIDGE, VM_COPYING, type Blueprint } from './blueprint.js';
import { fifoCommands } from './fifo.js';
import { ovsdbIn, startOvs } from './ovs.js';
import { linkLocalOf, routeFabric, ROUTER_SETTINGS } from './routing.js';

const WORKERS = 3;

async function inParallel<T>(items: Iterable<T>, job: (item: T) => Promise<unknown>): Promise<void> {
  const queue = [...items].values();
  const work = async () => {
    for (const item of queue) await job(item);
  };
  await Promise.all(Array.from({ length: WORKERS }, work));
}

export class Network {
  readonly #stops: (() => void)[] = [];
  readonly #down = new Set<Port>();
  readonly #reroutes = new Serial();

  constructor(
    private readonly fabric: Fabric,
    private readonly blueprint: Blueprint,
    private readonly folder: string,
    private readonly env: NodeJS.ProcessEnv,
    private readonly signal: AbortSignal | undefined,
  ) {}

  ovsdbOf(node: FabricNode): string | undefined {
    return this.blueprint.ovsBridges().has(node) ? ovsdbIn(this.#ovsFolderOf(node)) : undefined;
  }

  async build(): Promise<void> {
    const { blueprint, fabric, env } = this;
    await this.#batch('ip', undefined, blueprint.cabling());
    await inParallel(blueprint.ovsBridges(), ([node, ports]) =>
      startOvs(blueprint.netnsOf(node), this.#ovsFolderOf(node), BRIDGE, ports, env),
    );
    await inParallel(blueprint.setups(), async ([netns, commands]) => {
      await this.#batch('ip', netns, commands);
      if (blueprint.vms.some((vm) => vm.netns === netns)) await this.#batch('tc', netns, VM_COPYING);
    });
    for (const host of hostsAndGatewaysOf(fabric)) {
      await this.#batch('bridge', blueprint.netnsOf(host), blueprint.floodList(host));
      // Nothing else would hold this end of the cable to its speed.
      if (lacksAgent(host)) await this.#batch('tc', blueprint.netnsOf(host), fifoCommands(host));
    }
    const routers = [
      ...fabric.gateways.values(),
      ...(blueprint.network === 'routed' ? fabric.hosts.values() : []),
      ...(blueprint.isRouted ? fabric.switches.values() : []),
    ];
    const settings = ROUTER_SETTINGS.map((name) => `/proc/sys/net/${name}`);
    await inParallel(routers, (node) =>
      run('ip', ['netns', 'exec', blueprint.netnsOf(node), 'tee', ...settings], { input: '1', env }),
    );
    if (!blueprint.isRouted) return;
    await inParallel(this.#routes(), ([device, commands]) => this.#batch('ip', blueprint.netnsOf(device), commands));
    this.#watch();
  }

  stop(): void {
    for (const stop of this.#stops.splice(0)) stop();
  }

  #ovsFolderOf({ name }: FabricNode): string {
    return join(this.folder, `ovs-${name}`);
  }

  #routes() {
    return routeFabric(this.fabric, (host) => this.blueprint.prefixesOf(host), this.#down);
  }

  #watch(): void {
    for (const device of this.fabric.switches.values()) {
      const stop = watchSwitch({ ...device, netns: this.blueprint.netnsOf(device) }, (down) => {
        const changed = device.ports.filter((port) => down.includes(port.name) !== this.#down.has(port));
        for (const port of changed) if (!this.#down.delete(port)) this.#down.add(port);
        if (changed.length) this.#reroutes.run(() => this.#reroute()).catch(() => undefined);
      });
      this.#stops.push(stop);
    }
  }

  /** A command fails if another link has gone meanwhile, and that brings another round. */
  async #reroute(): Promise<void> {
    await inParallel(this.#routes(), ([device, routes]) => {
      // A port that was set down has lost its address.
      const addresses = device.ports.map((port) => `address replace ${linkLocalOf(port)}/64 dev ${port.name} nodad`);
      const args = ['-netns', this.blueprint.netnsOf(device), '-force', '-batch', '-'];
      return attempt('ip', args, { input: `${[...addresses, ...routes].join('\n')}\n`, env: this.env });
    });
  }

  async #batch(program: string, netns: string | undefined, commands: string[]): Promise<void> {
    this.signal?.throwIfAborted();
    if (!commands.length) return;
    await run(program, [...(netns ? ['-netns', netns] : []), '-batch', '-'], {
      input: `${commands.join('\n')}\n`,
      env: this.env,
    });
  }
}
