// A real allocator process, and agents that speak its protocol but touch no kernel.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Dealer } from 'zeromq';
import { AllocatorClient } from '../../dist/protocol/api/allocator-client.js';
import { REVISION } from '../../dist/protocol/revision.js';
import { pageIdsIn } from '../../dist/protocol/rosters.js';
import { CLI_PATH } from '../../dist/system/files.js';
import { qshare, scratch } from './cli.js';
import { until } from './until.js';

/** It listens on loopback, on ports that the kernel picks. */
export async function startAllocator(t, fabric, { file = scratch(t), flags = [], timeoutMs, env, netns } = {}) {
  const args = ['allocator', '--fabric', file('fabric.json', fabric), '--state-dir', file('state')];
  const addresses = ['--api', '127.0.0.1:0', '--agents', 'tcp://127.0.0.1:0'];
  const inside = ([program, ...words]) =>
    netns ? ['ip', ['netns', 'exec', netns, program, ...words]] : [program, words];
  const child = spawn(...inside([process.execPath, CLI_PATH, ...args, ...addresses, ...flags]), {
    env,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const closed = once(child, 'close');
  const kill = () => (child.kill('SIGKILL'), closed);
  t.teardown(kill);
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  const started = await until(
    'the allocator starts',
    () => {
      if (child.exitCode !== null) return closed.then(() => Promise.reject(new Error(log)));
      return /^.*"msg":"started".*$/m.exec(log)?.[0];
    },
    timeoutMs,
  );
  const { api, agents } = JSON.parse(started);
  const client = new AllocatorClient(api);
  const cli = (...words) => qshare([...words, '--api', api]);
  return { api, agents, client, file, kill, pid: child.pid, log: () => log, cli };
}

/** The addresses of the VMs to which a state's tenant may send its tag. */
export const coveredBy = (tenant) => Object.values(tenant?.covers?.vms ?? {}).flat();

function ifNotAway(error) {
  if (error.code !== 'EAGAIN') throw error;
}

export function scriptedAgent(t, { agents }, host, options = {}) {
  // A real agent greets on every connection. Without `immediate`, ZeroMQ would greet only on the first.
  const socket = new Dealer({ routingId: host, linger: 0, immediate: true, probeRouter: true, ...options });
  socket.connect(agents);
  t.teardown(() => socket.close());
  let sending = Promise.resolve();
  const agent = {
    messages: [],
    state: undefined,
    pageIds: new Set(),
    usage: () => [],
    vms: undefined,
    send: (frame) => (sending = sending.then(() => socket.closed || socket.send(frame).catch(ifNotAway))),
    report(more = {}) {
      const report = {
        enforced: true,
        datapath: 'script',
        tenants: agent.usage(),
        vms: agent.vms,
        own: agent.own,
        address: agent.address,
        checked: agent.checked,
        unmanaged: [],
        problems: [],
        ...more,
      };
      return agent.send(
        JSON.stringify({ version: REVISION, type: 'report', generation: agent.state?.generation, ...report }),
      );
    },
  };
  // A test may replace the agent's.
  const { report } = agent;
  (async () => {
    for await (const [frame] of socket) {
      agent.messages.push(JSON.parse(frame));
      if (agent.messages.at(-1).type === 'check') {
        agent.checked = agent.messages.at(-1).id;
        if (!agent.silent) agent.report();
        continue;
      }
      const { state, pages = {} } = agent.messages.at(-1);
      for (const id of Object.keys(pages)) agent.pageIds.add(id);
      if (state && pageIdsIn(state).some((id) => !agent.pageIds.has(id))) {
        report({ lacksPages: true });
        continue;
      }
      agent.state = state;
      if (agent.state && !agent.silent) agent.report();
    }
  })();
  return agent;
}
