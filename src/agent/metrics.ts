/** The agent's metrics, for Prometheus. They go by tenant, since interfaces come and go. */
import { once } from 'node:events';
import { createServer, type RequestListener, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { messageOf } from '../model/errors.js';
import { MODES } from '../protocol/mode.js';
import { expose, EXPOSITION_TYPE, type Family, type Sample } from '../system/exposition.js';
import type { ApiAddress } from '../system/listen-address.js';
import { sparingly, type Logger } from '../system/log.js';
import { RateLimit } from '../system/rate-limit.js';
import { Access } from '../system/security/access.js';
import { readTls, type TlsFiles } from '../system/security/tls.js';
import { claimSocketPath } from '../system/unix-socket.js';
import type { Agent } from './agent.js';
import type { Counters } from './datapath/datapath.js';
import type { ListedVm, VmList } from './listing.js';

const SCRAPES_PER_SECOND = 10;
const DROPS = {
  overflow: 'overflowDrops',
  untagged: 'untaggedDrops',
  malformed: 'malformedDrops',
  flushed: 'flushedDrops',
  limit: 'limitDrops',
} as const;

type Counts = Counters & Record<'bestEffortBytes' | 'outsideBytes', number>;

/** A tenant's counters must not fall when one of its VMs leaves, so they add up each interface's growth. */
class Totals {
  #last = new Map<string, Counts>();
  byTenant = new Map<string, Partial<Counts>>();

  add(vms: Omit<ListedVm, 'present'>[]): void {
    const last = new Map<string, Counts>();
    const totals = new Map<string, Partial<Counts>>();
    for (const { interface: name, tenant, counters: usual, bestEffortBytes = 0, outsideBytes = 0 } of vms) {
      if (!usual) continue;
      const counters = { ...usual, bestEffortBytes, outsideBytes };
      const before = this.#last.get(`${name} ${tenant}`);
      const total = this.byTenant.get(tenant) ?? totals.get(tenant) ?? {};
      for (const [key, value] of Object.entries(counters) as [keyof Counts, number][]) {
        total[key] = (total[key] ?? 0) + value - (before && before[key] <= value ? before[key] : 0);
      }
      last.set(`${name} ${tenant}`, counters);
      totals.set(tenant, total);
    }
    this.#last = last;
    this.byTenant = totals;
  }
}

function familiesOf(list: VmList, totals: Totals): Family[] {
  // A service's traffic, and a tenant's at a gateway, count as a VM's would. So do the drops of a tenant's best effort.
  const classes = list.classes.flatMap(({ kind, tenant, counters }) => {
    const dropsOnly = { ...counters, txBytes: 0 };
    return tenant === undefined
      ? []
      : { interface: `:${kind}`, tenant, counters: kind === 'reserved' ? counters : dropsOnly };
  });
  totals.add([...list.vms, ...classes]);
  const byTenant = (counter: keyof Counts, more = {}) =>
    [...totals.byTenant].map(([tenant, counters]): Sample => [counters[counter] ?? 0, { tenant, ...more }]);
  return [
    [
      'agent_enforcing',
      "Whether the kernel enforces the allocator's last word.",
      [[list.enforced, { datapath: list.datapath }]],
    ],
    ['agent_mode', 'Whether the host is in this mode.', MODES.map((mode): Sample => [list.mode === mode, { mode }])],
    ['agent_connected', 'Whether it is connected to an allocator.', [[list.connected]]],
    ['agent_problems', 'Problems that "qshare vm list" would show.', [[list.problems.length]]],
    ['agent_vms', 'Attached interfaces.', [[list.vms.filter(({ present }) => present).length]]],
    ['agent_unmanaged_interfaces', 'Taps and veths of no tenant.', [[list.unmanaged.length]]],
    ['agent_refused_feedback_total', "Datagrams that posed as another agent's.", [[list.refusedFeedback]]],
    ['agent_sent_feedback_total', 'Messages that its rate controller has sent.', [[list.rateControl.sentMessages]]],
    ['agent_heard_feedback_total', 'Messages that it has taken from other hosts.', [[list.rateControl.heardMessages]]],
    ['agent_lost_claims_total', 'Claims for a rate that it had no room for.', [[list.rateControl.lostClaims]]],
    [
      'agent_held_lanes',
      'Lanes that it is holding back, each from one sender to one host.',
      [[list.rateControl.heldLanes]],
    ],
    ['agent_sent_bytes_total', "What the tenant's VMs here have sent by the uplink.", byTenant('txBytes')],
    ['agent_best_effort_bytes_total', 'The part of that which was best effort.', byTenant('bestEffortBytes')],
    ['agent_outside_bytes_total', 'The part of that which had its guarantee to the outside.', byTenant('outsideBytes')],
    [
      'agent_other_bytes_total',
      "What was sent for no tenant: control traffic, the host's bulk, and what could not be identified.",
      list.classes.flatMap(({ kind, tenant, counters }): Sample[] =>
        tenant === undefined ? [[counters.txBytes, { kind }]] : [],
      ),
    ],
    ['agent_received_bytes_total', 'What they have received by it.', byTenant('rxBytes')],
    [
      'agent_express_packets_total',
      'Their packets that went express, as those of small flows.',
      byTenant('expressPackets'),
    ],
    ['agent_marked_packets_total', "Their packets that the host's queue marked with ECN.", byTenant('markedPackets')],
    ['agent_held_total', 'Times that a limiter made one of them wait.', byTenant('held')],
    [
      'agent_dropped_packets_total',
      'Their packets that the host dropped.',
      Object.entries(DROPS).flatMap(([reason, counter]) => byTenant(counter, { reason })),
    ],
  ];
}

export async function serveMetrics(
  agent: Agent,
  address: ApiAddress,
  files: TlsFiles & { access?: string | undefined },
  log: Logger,
): Promise<Server> {
  const access = files.access === undefined ? undefined : new Access(files.access, log);
  const tls = readTls(files);
  const totals = new Totals();
  const limit = new RateLimit(SCRAPES_PER_SECOND, 2 * SCRAPES_PER_SECOND);
  const warn = sparingly(log);
  const answer: RequestListener = ({ url, headers, socket }, response) => {
    const fail = (status: number, reason: string) => void response.writeHead(status).end(`${reason}\n`);
    if (access && !access.holderOf(headers.authorization)) {
      warn(`refused a scrape from ${socket.remoteAddress ?? 'a Unix socket'}: it has no valid token`);
      return fail(401, 'this needs a token');
    }
    if (url !== '/metrics') return fail(404, 'ask for /metrics');
    if (!limit.admits()) return fail(429, `the limit is ${SCRAPES_PER_SECOND} scrapes a second`);
    agent
      .list(false)
      .then((list) => expose(familiesOf(list, totals)))
      .then(
        (text) => response.writeHead(200, { 'content-type': EXPOSITION_TYPE }).end(text),
        (error: unknown) => fail(500, messageOf(error)),
      );
  };
  const server = tls ? createTlsServer(tls, answer) : createServer(answer);
  if ('path' in address) await claimSocketPath(address.path, 'agent');
  await once(server.listen(address), 'listening').catch((error: unknown) => {
    throw new Error(`cannot serve metrics: ${messageOf(error)}`);
  });
  return server;
}
