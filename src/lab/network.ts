/** Builds what a blueprint describes, and keeps a routed fabric's routes right while links come and go. */
import { join } from 'node:path';
import {
  hostsAndGatewaysOf,
  lacksAgent,
  type Fabric,
  type FabricNode,
  type Port,
  type Switch,
} from '../model/fabric.js';
import { watchSwitch } from '../switches/pins/watch.js';
import { designOf } from '../switches/static/design.js';
import { forLinux } from '../switches/static/linux.js';
import { attempt, run } from '../system/programs.js';
import { Serial } from '../system/serial.js';
import { poll } from '../system/time.js';
import { BRIDGE, VM_COPYING, type Blueprint } from './blueprint.js';
import { areBondsUp, usesBonds } from './bonds.js';
import { cableCommands, fifoCommands } from './fifo.js';
import { fetchFrr, hasConverged, startFrr } from './frr.js';
import { ovsdbIn, startOvs } from './ovs.js';
import type { Say } from './programs.js';
import { addressCommands, routeFabric, ROUTER_SETTINGS } from './routing.js';

const WORKERS = 3;
const CONVERGENCE_MS = 60_000;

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
  /** The commands that each switch was last given, unless one of its links has changed since. */
  readonly #written = new Map<FabricNode, string>();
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

  async build(say: Say): Promise<void> {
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
    await inParallel(fabric.switches.values(), (device) => this.#configureOnce(device));
    const routers = [
      ...fabric.gateways.values(),
      ...(blueprint.network === 'routed' || blueprint.isRouted ? fabric.hosts.values() : []),
      ...(blueprint.isRouted || blueprint.frr ? fabric.switches.values() : []),
    ];
    const settings = ROUTER_SETTINGS.map((name) => `/proc/sys/net/${name}`);
    await inParallel(routers, (node) =>
      run('ip', ['netns', 'exec', blueprint.netnsOf(node), 'tee', ...settings], { input: '1', env }),
    );
    if (blueprint.frr) return this.#startFrr(say);
    if (!blueprint.isRouted) return;
    await inParallel(this.#routes(), ([device, commands]) => this.#batch('ip', blueprint.netnsOf(device), commands));
    this.#watch();
    const bonded = usesBonds(fabric) ? [...hostsAndGatewaysOf(fabric), ...fabric.switches.values()] : [];
    await this.#until('LACP', bonded, (node) => areBondsUp(blueprint.netnsOf(node)));
  }

  stop(): void {
    for (const stop of this.#stops.splice(0)) stop();
  }

  /** A static switch is given the very script that `qshare fabric config` prints. */
  async #configureOnce(device: Switch): Promise<void> {
    const netns = this.blueprint.netnsOf(device);
    for (const [program, commands] of Object.entries(cableCommands(device)))
      await this.#batch(program, netns, commands);
    if (device.driver === 'fifo') await this.#batch('tc', netns, fifoCommands(device));
    if (device.driver !== 'static') return;
    const input = forLinux(designOf(this.fabric, device)).configuration;
    await run('ip', ['netns', 'exec', netns, 'sh', '-s'], { input, env: this.env });
  }

  async #startFrr(say: Say): Promise<void> {
    const { blueprint, fabric, env } = this;
    const root = await fetchFrr(say);
    const hasEvpn = blueprint.frr === 'evpn';
    const switches = [...fabric.switches.values()];
    say(`starting FRR on ${switches.length} switches`);
    await inParallel(switches, (device) => {
      const folder = join(this.folder, `frr-${device.name}`);
      return startFrr({ fabric, device, hasEvpn, netns: blueprint.netnsOf(device), folder, root, env });
    });
    await this.#until('BGP', switches, (device) => hasConverged(fabric, device, blueprint.netnsOf(device), hasEvpn));
  }

  async #until<Node extends FabricNode>(
    protocol: string,
    nodes: Node[],
    isReady: (node: Node) => Promise<boolean>,
  ): Promise<void> {
    for (const node of nodes) {
      const look = () => {
        this.signal?.throwIfAborted();
        return isReady(node);
      };
      if (!(await poll(CONVERGENCE_MS, look, 200)))
        throw new Error(`the lab gave up waiting for ${protocol} on ${node.name}`);
    }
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
        if (!changed.length) return;
        this.#written.delete(device);
        this.#reroutes.run(() => this.#reroute()).catch(() => undefined);
      });
      this.#stops.push(stop);
    }
  }

  /**
   * Like a routing daemon, it leaves alone a switch whose routes are right. A command fails if another link has gone
   * meanwhile, and that brings another round.
   */
  async #reroute(): Promise<void> {
    await inParallel(this.#routes(), async ([device, routes]) => {
      const input = `${[...addressCommands(device.ports), ...routes].join('\n')}\n`;
      if (this.#written.get(device) === input) return;
      this.#written.set(device, input);
      const args = ['-netns', this.blueprint.netnsOf(device), '-force', '-batch', '-'];
      if ((await attempt('ip', args, { input, env: this.env })).status) this.#written.delete(device);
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
