/**
 * lab/ lets anyone try QShare on one machine, without touching that machine's network.
 *
 * A fabric in network namespaces, with the real allocator, agents and switch drivers. It needs root.
 */
import { spawn, type ChildProcess } from 'node:child_process';
import { mkdir, mkdtemp, open, readFile, symlink, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { AgentClient, agentSocketOf } from '../agent/client.js';
import type { DatapathName } from '../agent/datapath/datapath.js';
import { present } from '../model/errors.js';
import { fabricFileOf } from '../model/fabric-schema.js';
import { buildFabric, hostsAndGatewaysOf, lacksAgent, type Fabric, type Host, type Switch } from '../model/fabric.js';
import { isUnwritten } from '../model/levels.js';
import type { TenantSpec } from '../model/tenant.js';
import { AllocatorClient } from '../protocol/api/allocator-client.js';
import type { Status } from '../protocol/api/answers.js';
import type { Mode } from '../protocol/mode.js';
import type { Policy } from '../protocol/policy.js';
import { CLI_PATH } from '../system/files.js';
import { statusOf, withSystemPath } from '../system/programs.js';
import { poll } from '../system/time.js';
import { isListening } from '../system/unix-socket.js';
import { Blueprint, type LabVm, type NetworkKind, type Placed } from './blueprint.js';
import { Network } from './network.js';
import { placeAll } from './placement.js';
import { scriptPath, type Say } from './programs.js';
import { EVERYWHERE } from './routing.js';

const READY_TIMEOUT_MS = 180_000;

export const flagsOf = (values: Record<string, string | undefined>) =>
  Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : `--${name}=${value}`));

export interface LabOptions {
  fabric: Fabric;
  tenants: TenantSpec[];
  intervalMs: number;
  network: NetworkKind;
  datapath: DatapathName;
  /** The buffer of each port of every switch, in place of what the fabric says. */
  bufferBytes?: number | undefined;
  /** The default is `enforce`. */
  mode?: Mode | undefined;
  /** A key that is left out has the allocator's default. */
  policy?: { [Key in keyof Policy]?: Policy[Key] | undefined };
  say: Say;
  signal?: AbortSignal;
}

function withBuffer(fabric: Fabric, buffer: number | undefined): Fabric {
  if (!buffer) return fabric;
  const switches = Object.entries(fabric.spec.switches).map(([name, device]) => [name, { ...device, buffer }] as const);
  return buildFabric({ ...fabric.spec, switches: Object.fromEntries(switches) });
}

interface LabNode {
  netns: string;
  ip: string;
}

interface LabHost extends LabNode {
  agentPid: number;
  agentCommand: string[];
  agentSocket: string;
  agentLog: string;
}

/** What QSHARE_LAB names. */
export interface LabDescription {
  vms: LabVm[];
  hosts: Record<string, LabHost>;
  gateways: Record<string, LabNode | LabHost>;
  /** A machine beyond the first gateway, which every VM can reach. */
  outside?: (LabNode & { ip6: string }) | undefined;
  switches: Record<string, { netns: string; agentPid?: number; agentCommand?: string[]; agentLog?: string }>;
  allocatorPid: number;
  allocatorCommand: string[];
  allocatorLog: string;
  fabric: string;
  datapath: DatapathName;
}

interface DaemonProcess {
  pid: number;
  command: string[];
  log: string;
  status: Promise<number>;
  child: ChildProcess;
}

export class Lab {
  /** The environment for processes that work in the lab. Any process that has it is ended with the lab. */
  readonly env: NodeJS.ProcessEnv;
  readonly allocator: AllocatorClient;
  readonly #blueprint: Blueprint;
  readonly #network: Network;
  readonly #janitor: ChildProcess;
  readonly #swept: Promise<number>;
  readonly #daemons = new Map<string, DaemonProcess>();

  private constructor(
    private readonly options: LabOptions,
    private readonly folder: string,
    placed: Placed[],
  ) {
    const api = `unix:${this.#path('api.sock')}`;
    const PATH = `${this.#path('bin')}:${withSystemPath().PATH ?? ''}:${dirname(process.execPath)}`;
    this.env = { ...process.env, PATH, QSHARE_LAB: this.#path('lab.json'), QSHARE_API: api, QSHARE_RUN_DIR: folder };
    this.allocator = new AllocatorClient(api);
    this.#blueprint = new Blueprint(options.fabric, placed, options.network, `${basename(folder)}-`);
    this.#network = new Network(options.fabric, this.#blueprint, folder, this.env, options.signal);
    this.#janitor = spawn('sh', [scriptPath('janitor'), folder, this.#blueprint.prefix], {
      env: withSystemPath(),
      stdio: ['pipe', 'ignore', 'inherit'],
      detached: true,
    });
    this.#swept = statusOf(this.#janitor);
  }

  /** Resolves once every VM is attached, and enforced if that is the mode. On failure it leaves nothing behind. */
  static async start(options: LabOptions): Promise<Lab> {
    const placed = placeAll(options.fabric, options.tenants, options.network);
    const fabric = withBuffer(options.fabric, options.bufferBytes);
    const lab = new Lab({ ...options, fabric }, await mkdtemp('/run/qshare-'), placed);
    try {
      options.say(
        `building ${options.fabric.hosts.size} hosts, ${options.fabric.switches.size} switches and ${lab.#blueprint.vms.length} VMs`,
      );
      await lab.#network.build(options.say);
      await lab.#startDaemons();
      await lab.#admit();
      await writeFile(lab.#path('lab.json'), JSON.stringify(lab.description));
      return lab;
    } catch (error) {
      await lab.stop();
      throw error;
    }
  }

  get description(): LabDescription {
    const { hosts, gateways, switches } = this.options.fabric;
    const allocator = present(this.#daemons.get('allocator'));
    const describeNode = (host: Host) => ({ netns: this.#blueprint.netnsOf(host), ip: this.#blueprint.ipOf(host) });
    const describeHost = (host: Host) => {
      const { pid, command, log } = present(this.#daemons.get(`agent-${host.name}`));
      return {
        ...describeNode(host),
        agentPid: pid,
        agentCommand: command,
        agentSocket: this.#agentSocket(host),
        agentLog: log,
      };
    };
    return {
      vms: this.#blueprint.vms,
      hosts: Object.fromEntries([...hosts].map(([name, host]) => [name, describeHost(host)])),
      gateways: Object.fromEntries(
        [...gateways].map(([name, gateway]) => [name, (lacksAgent(gateway) ? describeNode : describeHost)(gateway)]),
      ),
      outside: this.#blueprint.outside,
      switches: Object.fromEntries(
        [...switches].map(([name, device]) => {
          const agent = this.#daemons.get(`agent-${name}`);
          return [
            name,
            {
              netns: this.#blueprint.netnsOf(device),
              ...(agent && { agentPid: agent.pid, agentCommand: agent.command, agentLog: agent.log }),
            },
          ];
        }),
      ),
      allocatorPid: allocator.pid,
      allocatorCommand: allocator.command,
      allocatorLog: allocator.log,
      fabric: this.#path('fabric.json'),
      datapath: this.options.datapath,
    };
  }

  async stop(): Promise<void> {
    this.#network.stop();
    this.#janitor.stdin?.end();
    await Promise.allSettled([this.#swept, ...[...this.#daemons.values()].map(({ status }) => status)]);
  }

  #path(name: string): string {
    return join(this.folder, name);
  }

  /** Where `qshare vm` looks by default when it runs in that host's namespace. */
  #agentSocket(host: Host): string {
    return agentSocketOf(`/run/netns/${this.#blueprint.netnsOf(host)}`, this.folder);
  }

  async #spawn(name: string, netns: string, args: string[]): Promise<void> {
    const inside = ['netns', 'exec', netns, process.execPath, CLI_PATH, ...args, '--state-dir', this.#path(name)];
    const log = this.#path(`${name}.log`);
    await using output = await open(log, 'a');
    const child = spawn('ip', inside, { env: this.env, stdio: ['ignore', output.fd, output.fd], detached: true });
    this.#daemons.set(name, { pid: child.pid ?? 0, command: ['ip', ...inside], log, status: statusOf(child), child });
  }

  /** The switch's entry in the lab's own fabric file. Linux plays any kind that QShare writes, within that kind's limits. */
  #standInFor(device: Switch): object {
    const { driver, remote, queues, maxWeight, queueChoice, fixedWeight, reservedDscps, buffer } = device;
    const layer = this.options.fabric.spec.switches[device.name]?.layer;
    const limits = { layer, maxWeight, reservedWeight: fixedWeight, reservedDscps, buffer };
    if (isUnwritten(device)) return { driver, ...limits };
    const place = remote
      ? { remote }
      : { netns: this.#blueprint.netnsOf(device), ovsdb: this.#network.ovsdbOf(device) };
    return { driver: driver === 'ovs' ? 'ovs' : 'linux', queues, queueChoice, ...limits, ...place };
  }

  async #startDaemons(): Promise<void> {
    const { fabric, intervalMs, datapath, say } = this.options;
    const blueprint = this.#blueprint;
    const switches = [...fabric.switches.values()].map((device) => [device.name, this.#standInFor(device)] as const);
    // The lab has addresses of its own. Under a tunnel, the gateway's is the way out.
    const gateways = [...fabric.gateways.values()].map((gateway) => {
      const routes = blueprint.network === 'vxlan' ? [...EVERYWHERE, blueprint.ipOf(gateway)] : undefined;
      return [gateway.name, { agent: !lacksAgent(gateway), bond: gateway.bond, routes }] as const;
    });
    await writeFile(
      this.#path('fabric.json'),
      JSON.stringify({
        ...fabricFileOf(fabric.spec),
        switches: Object.fromEntries<object>(switches),
        ...(gateways.length && { gateways: Object.fromEntries(gateways), inside: undefined }),
      }),
    );
    await mkdir(this.#path('bin'));
    await symlink(CLI_PATH, this.#path('bin/qshare'));

    const hosts = hostsAndGatewaysOf(fabric).filter((host) => !lacksAgent(host));
    say(`starting the allocator and ${hosts.length} agents, on the ${datapath} datapath`);
    const endpoint = `ipc://${this.#path('agents.sock')}`;
    await this.#spawn('allocator', blueprint.allocatorNetns, [
      ...['allocator', '--fabric', this.#path('fabric.json'), '--interval', `${intervalMs}ms`],
      ...['--api', this.env.QSHARE_API ?? '', '--agents', endpoint],
      ...flagsOf({ 'first-mode': this.options.mode, ...this.options.policy }),
    ]);
    for (const host of hosts) {
      const own = { ovsdb: this.#network.ovsdbOf(host), 'libvirt-dir': this.#path(`libvirt-${host.name}`) };
      const flags = flagsOf({ host: host.name, allocator: endpoint, datapath, ...own });
      await this.#spawn(`agent-${host.name}`, blueprint.netnsOf(host), ['agent', ...flags]);
    }
    for (const device of [...fabric.switches.values()].filter(({ remote }) => remote)) {
      const flags = flagsOf({ switch: device.name, allocator: endpoint, ovsdb: this.#network.ovsdbOf(device) });
      await this.#spawn(`agent-${device.name}`, blueprint.netnsOf(device), ['switch-agent', ...flags]);
    }
    await this.#until('its hosts and switches', (status) =>
      [...status.hosts, ...status.gateways, ...status.switches].every(({ current }) => current),
    );
  }

  async #admit(): Promise<void> {
    const { fabric, tenants, mode = 'enforce', say } = this.options;
    say(`admitting ${tenants.length} tenants and attaching their VMs`);
    await this.allocator.addAll(tenants);
    await Promise.all(
      [...fabric.hosts.values()].map(async (host) => {
        const socket = this.#agentSocket(host);
        await poll(READY_TIMEOUT_MS, () => isListening(socket));
        const { vms, network } = this.#blueprint;
        for (const vm of vms.filter((each) => each.host === host.name)) {
          const addresses = network === 'routed' ? [vm.ip, vm.ip6] : undefined;
          await new AgentClient(socket).attach(vm.interface, vm.tenant, undefined, addresses, [vm.mac]);
        }
      }),
    );
    const { tenants: admitted } = await this.#until('its tenants', (status) =>
      [...status.tenants, ...status.services].every(
        ({ gaps, rebinding, pinnedBy, attached, vms }) =>
          attached === vms &&
          (mode !== 'enforce' ||
            (gaps.every(({ cause }) => cause === 'unpinned' || cause === 'unmanaged') && !rebinding && !pinnedBy)),
      ),
    );
    for (const { name, unpinned } of admitted)
      if (unpinned) say(`${name} is not enforced, because ${unpinned}; "paths: all" needs no pins`);
  }

  async #until(what: string, ready: (status: Status) => boolean): Promise<Status> {
    let status: Status | undefined;
    const look = async () => {
      this.options.signal?.throwIfAborted();
      for (const [name, { child, log }] of this.#daemons) {
        if (child.exitCode !== null || child.signalCode)
          throw new Error(`the lab's ${name} stopped:\n${await readFile(log, 'utf8')}`);
      }
      status = await this.allocator.status().catch(() => undefined);
      return status && ready(status);
    };
    if (await poll(READY_TIMEOUT_MS, look, 100)) return present(status);
    const problems = (status ? [...status.hosts, ...status.gateways, ...status.switches] : []).flatMap(
      ({ name, problems }) => problems.map((problem) => `\n${name}: ${problem}`),
    );
    throw new Error(`the lab gave up waiting for ${what}${problems.join('')}`);
  }
}
