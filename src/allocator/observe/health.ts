/**
 * Whether a tenant has its guarantee now. Status, explain, the page, the metrics and the record all take it from here.
 *
 * A checkup finds the problems that touch a tenant, going by what hosts and switches have reported lately. The table in
 * protocol/problems/ then says which of those are gaps, and a tenant is enforced only if it has none.
 */
import {
  findNode,
  hostsAndGatewaysOf,
  isUplink,
  lacksAgent,
  nodesOf,
  peerOf,
  type FabricNode,
  type Link,
  type Port,
} from '../../model/fabric.js';
import { reservedAt, reservedOn, untaggedAt } from '../../model/hose.js';
import { formatRate } from '../../model/rate.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import type { Uncovered } from '../../protocol/api/answers.js';
import type { Gap, HealthState, ProblemDetail } from '../../protocol/api/health.js';
import {
  causeOf,
  detailOf,
  gapOf,
  gravestFirst,
  healthOf,
  voidsPromise,
  type Located,
} from '../../protocol/problems/gaps.js';
import { describeSlowness } from '../peers/speeds.js';
import { unpinnedOf } from '../states/pinning.js';
import { Loads } from './loads.js';
import { problemOfMode, problemsOf, problemsOfAllocator } from './problems.js';
import { notCoveredOf, straysOf, uncoveredOf } from './uncovered.js';
import type { View } from './view.js';

const MOST_GAPS = 20;
/** Of a port. Hosts that borrow on a fifo switch leave about this much of it free. */
const STRANGERS_SHARE = 0.1;

export interface Health {
  state: HealthState;
  gaps: Gap[];
  /** Problems that touch the tenant, and leave its guarantee whole. */
  notes: Located[];
  notCovered: ProblemDetail[];
  uncovered: Uncovered[];
  /** Why the tenant is degraded, by the fabric or by a slow link, in words that follow "it". */
  degraded: string | undefined;
  unpinned: string | undefined;
}

const isFifo = ({ node }: Port) => node.kind === 'switch' && node.driver === 'fifo';
const taggedAt = (tenant: Tenant, port: Port) => reservedAt(tenant, port) - untaggedAt(tenant, port);
const isFound = <T extends object>(each: T | false | undefined) => typeof each === 'object';

/** A problem of one of the tenant's nodes touches it, unless that is another tenant's, or about peers that it does not use. */
function touches({ tenant: only, peers }: Located, { spec }: Tenant, nodes: FabricNode[]): boolean {
  return (only ?? spec.name) === spec.name && (!peers || nodes.some(({ name }) => peers.includes(name)));
}

/** A view of one moment. What it finds of a node or a port serves for all of their tenants. */
export class Checkup {
  readonly #nowMs = performance.now();
  readonly loads: Loads;
  readonly #ofNodes = new Map<FabricNode, Located[]>();
  readonly #floods = new Map<Port, Located | undefined>();
  readonly #unheld: Partial<Record<'onFifo' | 'elsewhere', Located[]>> = {};

  constructor(private readonly view: View) {
    this.loads = new Loads(view, this.#nowMs);
  }

  of(tenant: Tenant): Health {
    const { ledger, modes, monitor, follower } = this.view;
    const { name } = tenant.spec;
    const links = [...tenant.links.keys()];
    const nodes = [...new Set([...tenant.hosts.keys(), ...nodesOf(links)])];
    const slow = ledger.slowdowns.size ? links.flatMap((link) => this.#overloadOf(link) ?? []) : [];
    const unpinned = unpinnedOf(this.view, tenant)?.cause;
    const uncovered = uncoveredOf(this.view, tenant);
    const found: (Located | false | undefined)[] = [
      problemOfMode(modes.fabric),
      ...monitor.of(name).starvedAt.map(({ port, rate, reserved, from }): Located => {
        const place = `${from ? `the way from ${from} to ` : ''}${port}`;
        const sends = `sends ${formatRate(rate, 3)} of the ${formatRate(reserved)} that it is owed`;
        return { code: 'starved', node: port, message: `Its queue on ${place} has a backlog, and ${sends}.` };
      }),
      tenant.degraded !== undefined && { code: 'degraded', message: `It is degraded: it ${tenant.degraded}.` },
      ...slow.map(({ port, reason }): Located => ({
        code: 'slow',
        node: port,
        message: `It is degraded: it ${reason}.`,
      })),
      unpinned !== undefined && {
        code: 'unpinned',
        message: `It is not enforced, because ${unpinned}. That traffic is best effort. "paths: all" needs no pins.`,
      },
      ...uncovered.map(({ host, vm, reason }): Located => ({
        code: 'uncovered',
        node: host,
        message: `Its VM ${vm} on ${host} is not covered, because the tenant ${reason}.`,
      })),
      follower.isDue(name) && { code: 'following', message: 'Its VMs have just changed.' },
      ...nodes.flatMap((node) => this.#touching(tenant, node, nodes)),
      ...links.map((link) => this.#failureOf(link) ?? this.#remnantOn(link)),
    ];
    const problems = found.filter(isFound);
    const gaps = gravestFirst([...problems.flatMap((each) => gapOf(each) ?? []), ...this.#crowding(tenant, problems)]);
    return {
      state: healthOf(gaps),
      gaps: gaps.slice(0, MOST_GAPS),
      notes: problems.filter((problem) => !voidsPromise(problem)),
      notCovered: notCoveredOf(this.view, tenant).map(detailOf),
      uncovered,
      unpinned,
      degraded: tenant.degraded ?? slow[0]?.reason,
    };
  }

  /** Every problem that is not a tenant's own: the allocator's, each node's and port's, and the strays. */
  ofFabric(): ProblemDetail[] {
    const { view } = this;
    const { fabric } = view;
    const hosts = hostsAndGatewaysOf(fabric);
    return [
      ...problemsOfAllocator(view.problems),
      ...[...hosts, ...fabric.switches.values()].flatMap((node) => this.ofNode(node)),
      ...hosts.flatMap(({ ports }) => ports.flatMap((port) => this.#floodAt(peerOf(port)) ?? [])),
      ...straysOf(view).map(({ tenant, host, vm }): Located => ({
        code: 'stray',
        node: host,
        message: `${vm} on ${host} is not covered: there is no tenant ${tenant}`,
      })),
    ].map(detailOf);
  }

  /** A host's mode is among them where that is not the fabric's. */
  ofNode(node: FabricNode): Located[] {
    const known = this.#ofNodes.get(node);
    if (known) return known;
    const { modes, ledger } = this.view;
    const hasMode = node.kind === 'host' && !lacksAgent(node) && !ledger.isCutOff(node);
    const problems = [
      hasMode && modes.of(node) !== modes.fabric && problemOfMode(modes.of(node), node.name),
      ...problemsOf(this.view, node, this.#nowMs).map((problem) => ({ ...problem, node: node.name })),
    ].filter(isFound);
    this.#ofNodes.set(node, problems);
    return problems;
  }

  /** For how long the gap is known to have been there: since a silent node was heard, or a VM began to wait. */
  ageMsOf({ spec }: Tenant, { code, node: name = '' }: Gap): number {
    const { fabric, peers, follower } = this.view;
    const node = code === 'silent' && findNode(fabric, name);
    const heardMs = node ? peers.of(node).heardMs : -Infinity;
    if (heardMs > -Infinity) return this.#nowMs - heardMs;
    return code === 'uncovered' ? follower.waitedMsOf(spec.name) : 0;
  }

  #touching(tenant: Tenant, node: FabricNode, nodes: FabricNode[]): Located[] {
    const { ledger, publisher, inventory } = this.view;
    const problems = this.ofNode(node).filter((problem) =>
      touches({ ...problem, tenant: problem.tenant && inventory.nameOf(problem.tenant) }, tenant, nodes),
    );
    if (problems.some(voidsPromise) || lacksAgent(node) || ledger.isCutOff(node) || publisher.isCurrent(node))
      return problems;
    return [...problems, { code: 'updating', node: node.name, message: `${node.name} has yet to confirm a change.` }];
  }

  /** A link between switches goes out of service as soon as it loses its carrier, unless that cannot be stored. */
  #failureOf(link: Link): Located | undefined {
    const { ledger, peers } = this.view;
    const port = link.ends.find(({ node, name }) => node.kind === 'switch' && peers.switch(node).down.includes(name));
    if (!port || isUplink(link) || ledger.dead.has(link)) return undefined;
    return { code: 'unplugged', node: port.id, message: `${port.id} has no carrier, and its tenants are still on it.` };
  }

  #overloadOf(link: Link): { port: string; reason: string } | undefined {
    const { ledger } = this.view;
    const port =
      ledger.slowdowns.has(link) && link.ends.find((end) => ledger.reservedBps(end) > ledger.reservableBps(link));
    if (!port) return undefined;
    const reserved = `is on a link where ${formatRate(ledger.reservedBps(port))} is reserved`;
    return { port: port.id, reason: `${reserved}, and ${describeSlowness(ledger, link)}` };
  }

  /** A remnant was sold again while its host seemed to be alive. */
  #remnantOn(link: Link): Located | undefined {
    const { ledger, remnants } = this.view;
    const found = remnants.on(link);
    if (!found.length) return undefined;
    const marks = found.map(({ tenant, links }) => ({ tenant, bps: links.get(link) ?? ([0, 0] as const) }));
    const isOverbooked = link.ends.some(
      (port) => ledger.reservedBps(port) + ledger.withheldBps(link, port.side, marks) > link.reservableBps,
    );
    if (!isOverbooked) return undefined;
    const [silent] = found.flatMap((remnant) => remnants.silentHostOf(remnant, this.#nowMs, ledger) ?? []);
    const rest = 'has yet to confirm that another tenant has given up bandwidth which this one has now.';
    return {
      code: silent ? 'remnant' : 'releasing',
      node: silent?.name,
      message: `${silent?.name ?? 'A host'} ${rest}`,
    };
  }

  /**
   * A sender that nothing holds back can take a guarantee only at a port that is full. So it touches just the tenants
   * that may have wanted more of such a port. `known` are the problems that the tenant has already.
   */
  #crowding(tenant: Tenant, known: Located[]): Gap[] {
    if (!needsQueue(tenant)) return [];
    const gaps = new Map<string | undefined, Gap | undefined>();
    let isIdle: boolean | undefined;
    for (const port of [...tenant.links.keys()].flatMap(({ ends }) => ends)) {
      const senders = this.#unheldAt(port);
      const flood = this.#floodAt(port);
      if (port.node.kind !== 'switch' || (!senders.length && !flood) || !this.#mayLackAt(tenant, port)) continue;
      if ((isIdle ??= this.#isIdle(tenant))) return [];
      if (flood) gaps.set(port.id, gapOf(flood));
      for (const { code, node, message } of senders) {
        if (gaps.has(node) || known.some((problem) => problem.node === node && voidsPromise(problem))) continue;
        const risk = `Nothing may be holding its traffic back, and ${port.id} may be full.`;
        const gap = gapOf({ code: 'crowded', node, message: `${message.replace(/\.?$/, '.')} ${risk}` });
        gaps.set(node, gap && { ...gap, cause: causeOf(code) });
      }
    }
    return [...gaps.values()].filter(isFound);
  }

  #mayLackAt(tenant: Tenant, port: Port): boolean {
    const { fabric, peers } = this.view;
    if (taggedAt(tenant, port) <= 0 || !this.loads.isFull(port)) return false;
    const { node } = peerOf(port);
    if (node.kind !== 'host') return true;
    return (
      (peers.host(node).usageOf(tenant.spec.name, this.#nowMs)?.rxBps ?? 0) < reservedOn(fabric, tenant, node).inBps
    );
  }

  /** A host that has not yet counted a whole interval cannot say so. */
  #isIdle({ spec, hosts }: Tenant): boolean {
    return [...hosts.keys()].every((host) => {
      const peer = this.view.peers.host(host);
      return peer.report?.links !== undefined && !peer.usageOf(spec.name, this.#nowMs)?.txBps;
    });
  }

  /**
   * Each host whose traffic may go unchecked, with the reason. On a fifo switch that is any host that does not do its part.
   * A switch with queues needs only that guests cannot choose their own.
   */
  #unheldAt(port: Port): Located[] {
    const { fabric, modes } = this.view;
    const counts = (problem: Located) => voidsPromise(problem) && !problem.tenant && problem.code !== 'unplugged';
    const reasonsOf = (hosts: FabricNode[]) =>
      modes.fabric === 'enforce'
        ? hosts.flatMap((host) => this.ofNode(host).find(counts) ?? []).slice(0, MOST_GAPS)
        : [];
    if (isFifo(port)) return (this.#unheld.onFifo ??= reasonsOf(hostsAndGatewaysOf(fabric)));
    return (this.#unheld.elsewhere ??= reasonsOf(
      [...modes.own.keys()].filter((host) => modes.of(host) !== 'enforce' && !modes.isScrubbed(host)),
    ));
  }

  #floodAt(port: Port): Located | undefined {
    if (!isFifo(port)) return undefined;
    if (!this.#floods.has(port)) this.#floods.set(port, this.#findFlood(port));
    return this.#floods.get(port);
  }

  #findFlood(port: Port): Located | undefined {
    const { loads } = this;
    if (!loads.isFull(port, loads.measuredBpsOf(port) ?? 0)) return undefined;
    const bps = loads.strangersBpsAt(port);
    const isReserved = this.view.ledger.tenantsOn(port.link).some((tenant) => taggedAt(tenant, port) > 0);
    if (bps < STRANGERS_SHARE * loads.speedBpsOf(port) || !isReserved) return undefined;
    const message = `${port.id}, which leads to ${peerOf(port).node.name}, is full, and senders with no agent put at least ${formatRate(bps, 3)} into it.`;
    return { code: 'flooded', node: port.id, message };
  }
}
