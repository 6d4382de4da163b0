// Labs for the guest's tests and benchmarks.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { AgentClient } from '../../dist/agent/client.js';
import { Flow } from '../../dist/lab/iperf.js';
import { Lab } from '../../dist/lab/lab.js';
import { attempt } from '../../dist/system/programs.js';
import { isListening } from '../../dist/system/unix-socket.js';
import { fabricOf } from './fabrics.js';
import { DATAPATH, flood, inside, macOf } from './sandbox.js';
import { ipv4 } from './frames.js';
import { until } from './until.js';

/** A small part of what the guest, or this kernel, can carry. */
export const SPEED_BPS = process.env.QSHARE_GUEST ? 50e6 : 500e6;

export async function startLab(
  file,
  tenants,
  { intervalMs = 1000, network = 'bridged', mode, bufferBytes, ...policy } = {},
) {
  const lab = await Lab.start({
    fabric: fabricOf(file),
    tenants,
    intervalMs,
    network,
    mode,
    bufferBytes,
    policy,
    datapath: DATAPATH,
    say: () => {},
  });
  const { vms, hosts, gateways, outside, switches, allocatorPid, allocatorCommand, allocatorLog } = lab.description;
  const daemons = Object.fromEntries([
    ['allocator', { pid: allocatorPid, command: allocatorCommand, log: allocatorLog }],
    ...Object.entries({ ...hosts, ...gateways, ...switches }).map(([name, host]) => [
      name,
      { pid: host.agentPid, command: host.agentCommand, log: host.agentLog },
    ]),
  ]);
  const tenant = (name) => lab.allocator.show(name);
  return {
    vms,
    hosts,
    gateways,
    outside,
    switches,
    daemons,
    tenant,
    env: lab.env,
    description: lab.description,
    allocator: lab.allocator,
    stop: () => lab.stop(),
    vm: (name, host, nth = 0) => vms.filter((vm) => vm.tenant === name && vm.host === host)[nth],
    agent: (host) => new AgentClient((hosts[host] ?? gateways[host]).agentSocket),
    logOf: (name) => readFileSync(daemons[name].log, 'utf8'),
    untilDedicated: (name) => until(`${name} is dedicated`, async () => (await tenant(name)).queue === 'dedicated'),

    async kill(name) {
      process.kill(daemons[name].pid, 'SIGKILL');
      if (switches[name]) return;
      const socket = (hosts[name] ?? gateways[name])?.agentSocket ?? lab.env.QSHARE_API.slice('unix:'.length);
      await until(`${name} is dead`, async () => !(await isListening(socket)));
    },

    async restart(name, ...flags) {
      const { command, log } = daemons[name];
      const child = spawn(command[0], [...command.slice(1), ...flags], {
        env: lab.env,
        stdio: ['ignore', 'ignore', openSync(log, 'a')],
      });
      child.unref();
      await once(child, 'spawn');
      daemons[name].pid = child.pid;
      await until(`${name} answers`, () =>
        (hosts[name] ? this.agent(name).list() : lab.allocator.status()).catch(() => false),
      );
    },
  };
}

/** Starts flows together, and resolves when all are under way. */
export async function startFlows(...options) {
  const flows = await Promise.all(options.map((each) => Flow.listen({ seconds: 120, ...each })));
  const failures = [];
  for (const flow of flows) flow.send().catch((error) => failures.push(error));
  await until('the flows start', () => {
    if (failures.length) throw failures[0];
    return flows.every(({ startedMs }) => startedMs < Infinity);
  });
  return flows;
}

export function stopFlows(...flows) {
  for (const flow of flows) flow.stop();
}

/** Each flow's mean rate over the next `seconds`, after `settleSeconds`. */
export async function ratesOf(flows, seconds, settleSeconds = 1) {
  const fromMs = performance.now() + 1000 * settleSeconds;
  await sleep(1000 * (settleSeconds + seconds) + 600);
  return flows.map((flow) => flow.meanBps(fromMs));
}

/** UDP between two bridged VMs that feels no back pressure. Resolves with a function that starts it. */
export async function blaster(from, to, bps, { length = 1400, ...options } = {}) {
  const [fromMac, toMac] = await Promise.all([macOf(from.netns, 'eth0'), macOf(to.netns, 'eth0')]);
  const frame = ipv4({ from: from.ip, to: to.ip, fromMac, toMac, length, ...options });
  return () => flood(from.netns, 'eth0', bps / 8 / frame.length, [frame], 120);
}

export async function ping(from, address, ...flags) {
  const { stdout } = await attempt(...inside(from.netns, 'ping', '-n', '-W', '3', ...flags, address));
  return [...stdout.matchAll(/time=([\d.]+) ms/g)].map(([, ms]) => Number(ms)).sort((a, b) => a - b);
}
