/** Keys, and whether the daemons can be reached and can reach each other. */
import { connect } from 'node:net';
import type { VmList } from '../../agent/listing.js';
import { Denied, messageOf } from '../../model/errors.js';
import type { Status } from '../../protocol/api/answers.js';
import type { Contact } from '../../protocol/transport.js';
import { fail, ok, warn, type Finding } from './finding.js';

const CONNECT_MS = 2000;

function whyUnreachable(endpoint: string): Promise<string | undefined> {
  const [, host = '', port] = /^tcp:\/\/\[?(.*?)\]?:(\d+)$/.exec(endpoint) ?? [];
  return new Promise((resolve) => {
    const socket = connect(port ? { host, port: Number(port) } : { path: endpoint.slice('ipc://'.length) });
    const end = (reason?: string) => {
      socket.destroy();
      resolve(reason);
    };
    socket
      .setTimeout(CONNECT_MS, () => end('no answer'))
      .on('connect', end)
      .on('error', (error) => end(error.message));
  });
}

export async function checkContact(
  { name, endpoints, credentials }: Contact,
  list: VmList | undefined,
): Promise<Finding[]> {
  const reach = await Promise.all(
    endpoints.map(async (endpoint) => {
      const reason = await whyUnreachable(endpoint);
      return reason
        ? fail('reachability', `${endpoint}: ${reason}`, 'start the allocator, and open its port to this host')
        : ok('reachability', endpoint);
    }),
  );
  if (!credentials) return [...reach, ok('keys', 'none is needed on loopback')];
  const { publicKey } = credentials.own;
  const refused = list?.connected === false && reach.some(({ status }) => status === 'ok');
  const fix = `on the allocator, run "qshare keys enrol ${name} ${publicKey}", and check allocatorKey here`;
  return [
    ...reach,
    refused
      ? fail('keys', 'the allocator is there, and the handshake fails', fix)
      : ok('keys', `this host's is ${publicKey}`),
  ];
}

export function checkAgent(answer: VmList | Error): Finding[] {
  if (answer instanceof Error)
    return [
      fail('agent', answer.message, 'run this as root; systemctl start qshare-agent; journalctl -u qshare-agent'),
    ];
  const { problems, enforced, connected, datapath } = answer;
  if (problems.length)
    return problems.map((problem) => fail('agent', problem, 'the agent tries again by itself once that is put right'));
  if (!enforced)
    return [
      fail('agent', 'it has had no state from an allocator', "check that this host's name is in the fabric file"),
    ];
  return [
    connected
      ? ok('agent', `enforcing on ${datapath}`)
      : warn('agent', 'it enforces its last state, with no allocator', 'start the allocator'),
  ];
}

/** `needed` is false on a host, which has no use for the API. */
export function checkAllocator(answer: Status | Error, needed: boolean): Finding[] {
  if (answer instanceof Denied) return [warn('allocator', answer.message, 'give a token with --token-file')];
  if (answer instanceof Error)
    return [(needed ? fail : warn)('allocator', messageOf(answer), 'start it, or name it with --api')];
  const { gateways, services } = answer;
  const nodes = [...answer.hosts, ...gateways.filter(({ agent }) => agent), ...answer.switches];
  const findings = [
    ...answer.problems.map((problem) => fail('allocator', problem, 'make room on its disk, or restore etcd')),
    ...nodes.flatMap(({ name, responsive, problems: [problem] }) =>
      responsive && !problem
        ? []
        : fail(
            'fabric',
            `${name}: ${problem ?? 'does not answer'}`,
            `run "qshare doctor" on ${name}, and read its agent's log`,
          ),
    ),
    ...[...answer.tenants, ...services].flatMap(({ name, degraded, verdict }) =>
      degraded !== undefined || verdict === 'starved'
        ? fail('tenants', `${name} is ${degraded ? 'degraded' : verdict}`, `qshare tenant explain ${name}`)
        : [],
    ),
  ];
  return findings.length ? findings : [ok('allocator', `${nodes.length} hosts and switches answer`)];
}
