/** Keys, and whether the daemons can be reached and can reach each other. */
import { connect } from 'node:net';
import type { VmList } from '../../agent/listing.js';
import { Denied, messageOf } from '../../model/errors.js';
import type { Status } from '../../protocol/api/answers.js';
import type { Gap } from '../../protocol/api/health.js';
import type { Mode } from '../../protocol/mode.js';
import type { ProblemCode } from '../../protocol/problems/problem.js';
import type { Contact } from '../../protocol/transport.js';
import { fail, ok, warn, type Finding } from './finding.js';

const CONNECT_MS = 2000;
const DOINGS: Record<Mode, string> = { observe: 'observing', enforce: 'enforcing', off: 'turned off' };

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
  const { diagnoses, mode, enforced, connected, datapath } = answer;
  if (diagnoses.length) return diagnoses.map(({ code, message, cure }) => fail('agent', `${message} (${code})`, cure));
  if (!mode)
    return [
      fail('agent', 'it has had no state from an allocator', "check that this host's name is in the fabric file"),
    ];
  if (mode === 'enforce' && !enforced)
    return [fail('agent', 'it has yet to enforce its state', 'try again; then journalctl -u qshare-agent')];
  return [
    connected
      ? ok('agent', `${DOINGS[mode]} on ${datapath}`)
      : warn('agent', `it is ${DOINGS[mode]} by its last state, with no allocator`, 'start the allocator'),
  ];
}

/** The operator has chosen the mode, so it is no fault. */
const isOfMode = ({ code }: { code: ProblemCode }) => code === 'observing' || code === 'off';

/** `needed` is false on a host, which has no use for the API. */
export function checkAllocator(answer: Status | Error, needed: boolean): Finding[] {
  if (answer instanceof Denied) return [warn('allocator', answer.message, 'give a token with --token-file')];
  if (answer instanceof Error)
    return [(needed ? fail : warn)('allocator', messageOf(answer), 'start it, or name it with --api')];
  const { gateways, services, problemDetails, mode } = answer;
  const nodes = [...answer.hosts, ...gateways.filter(({ agent }) => agent), ...answer.switches];
  const ofFabric = problemDetails
    .filter((problem) => !isOfMode(problem))
    .map(({ code, node, message, cure }) => fail(node ? 'fabric' : 'allocator', `${message} (${code})`, cure));
  const ofTenants = [...answer.tenants, ...services].flatMap(({ name, gaps }) => {
    const isNews = ({ code, node }: Gap) => !problemDetails.some((each) => each.code === code && each.node === node);
    const gap = gaps.find((each) => each.state !== 'pending' && !isOfMode(each) && isNews(each));
    return gap ? fail('tenants', `${name}: ${gap.reason} (${gap.code})`, gap.cure) : [];
  });
  const findings = [...ofFabric, ...ofTenants];
  return [
    ...(findings.length ? findings : [ok('allocator', `${nodes.length} hosts and switches answer`)]),
    mode === 'enforce' ? ok('mode', mode) : warn('mode', `${mode}, so no guarantee is in force`, 'qshare mode enforce'),
  ];
}
