/**
 * Whether a tenant has its guarantee now. Status, explain, the page, the metrics and the record all take it from here.
 *
 * It goes by what hosts and switches have reported lately. A tenant is enforced only if no gap is found.
 */
import {
  findNode,
  lacksAgent,
  nodesOf,
  type FabricNode,
  type Host,
  type Link,
  type Switch,
} from '../../model/fabric.js';
import { formatRate } from '../../model/rate.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import type { Uncovered } from '../../protocol/api/answers.js';
import { GAP_STATES, type Gap, type HealthState } from '../../protocol/api/health.js';
import { messagesOf } from '../../protocol/problems/problem.js';
import type { Control } from '../control/control.js';
import { describeSlowness } from '../peers/speeds.js';
import { uncoveredOf } from './uncovered.js';
import type { View } from './view.js';

const MOST_GAPS = 20;

export interface Health {
  state: HealthState;
  gaps: Gap[];
  uncovered: Uncovered[];
  /** Why it is degraded, by the fabric or by a slow link. It follows "it". */
  degraded: string | undefined;
  unpinned: string | undefined;
}

const gap = (state: Gap['state'], cause: string, node: string | undefined, reason: string): Gap => ({
  state,
  cause,
  node,
  reason,
});

const silence = ({ name }: FabricNode) =>
  gap('unknown', 'silent', name, `${name} does not answer, so what it enforces is not known.`);

function gapOfHost({ peers }: Control, host: Host, nowMs: number): Gap | undefined {
  const { name } = host;
  const peer = peers.host(host);
  if (!peer.connected(nowMs)) return silence(host);
  if (peer.report?.isUnplugged) return gap('broken', 'unplugged', name, `No link of ${name} has a carrier.`);
  if (peer.report?.enforced || !peer.problems.length) return undefined;
  return gap('broken', 'failing', name, `${name} does not enforce: ${messagesOf(peer.problems).join('; ')}`);
}

function gapOfSwitch({ peers, timing }: Control, device: Switch, nowMs: number): Gap | undefined {
  const { name, driver } = device;
  const peer = peers.switch(device);
  if (driver === 'none')
    return gap('unknown', 'unmanaged', name, `${name} has "driver: none", so QShare cannot tell what its queues do.`);
  if (!peer.responsive(nowMs) && peer.problems.length)
    return gap('unknown', 'failing', name, `${name} cannot be written: ${messagesOf(peer.problems).join('; ')}`);
  return peer.wasHeardLately(nowMs, timing.intervalMs) ? undefined : silence(device);
}

/** A view of one moment. What it finds of a node or a link serves for all of their tenants. */
export class Checkup {
  readonly #nowMs = performance.now();
  readonly #ofNodes = new Map<FabricNode, Gap | undefined>();
  #ofFifo: Gap[] | undefined;

  constructor(private readonly view: View) {}

  of(tenant: Tenant): Health {
    const { control, monitor, autoTenants } = this.view;
    const { name } = tenant.spec;
    const links = [...tenant.links.keys()];
    const nodes = [...new Set([...tenant.hosts.keys(), ...nodesOf(links)])];
    const slow = control.ledger.slowdowns.size ? links.flatMap((link) => this.#overloadOf(link) ?? []) : [];
    const unpinned = control.pinning.unpinnedOf(tenant)?.cause;
    const uncovered = uncoveredOf(this.view, tenant);
    const crossesFifo = nodes.some((node) => node.kind === 'switch' && node.driver === 'fifo');
    const found = [
      ...monitor.of(name).starvedAt.map(({ port, rate, reserved, from }) => {
        const place = `${from ? `the way from ${from} to ` : ''}${port}`;
        const sends = `sends ${formatRate(rate, 3)} of the ${formatRate(reserved)} that it is owed`;
        return gap('broken', 'starved', port, `Its queue on ${place} has a backlog, and ${sends}.`);
      }),
      tenant.degraded !== undefined && gap('broken', 'degraded', undefined, `It is degraded: it ${tenant.degraded}.`),
      ...slow.map(({ port, reason }) => gap('broken', 'slow', port, `It is degraded: it ${reason}.`)),
      unpinned !== undefined &&
        gap(
          'broken',
          'unpinned',
          undefined,
          `It is not enforced, because ${unpinned}. That traffic is best effort. "paths: all" needs no pins.`,
        ),
      ...uncovered.map(({ host, vm, reason }) =>
        gap('broken', 'uncovered', host, `Its VM ${vm} on ${host} is not covered, because the tenant ${reason}.`),
      ),
      autoTenants?.isDue(name) === true && gap('pending', 'following', undefined, 'Its VMs have just changed.'),
      tenant.degraded === undefined &&
        links.some((link) => control.ledger.dead.has(link)) &&
        gap('pending', 'updating', undefined, 'It is being moved off a link that is out of service.'),
      ...nodes.map((node) => this.#ofNode(node)),
      ...links.map((link) => this.#remnantOn(link)),
      ...(crossesFifo && needsQueue(tenant)
        ? this.#unheldSenders().filter(({ node }) => !nodes.some((own) => own.name === node))
        : []),
    ].filter((each) => typeof each === 'object');
    const gaps = GAP_STATES.flatMap((state) => found.filter((each) => each.state === state)).slice(0, MOST_GAPS);
    return {
      state: gaps[0]?.state ?? 'enforced',
      gaps,
      uncovered,
      unpinned,
      degraded: tenant.degraded ?? slow[0]?.reason,
    };
  }

  /** For how long the node that a gap is about has been silent. */
  silenceMsOf({ cause, node: name = '' }: Gap): number {
    const { fabric, peers } = this.view.control;
    const node = cause === 'silent' && findNode(fabric, name);
    return node && peers.of(node).heardMs > -Infinity ? this.#nowMs - peers.of(node).heardMs : 0;
  }

  #ofNode(node: FabricNode): Gap | undefined {
    if (!this.#ofNodes.has(node)) this.#ofNodes.set(node, this.#examine(node));
    return this.#ofNodes.get(node);
  }

  /** A tenant that has lost a node to an outage is degraded, which says more than that the node is silent. */
  #examine(node: FabricNode): Gap | undefined {
    const { control } = this.view;
    if (lacksAgent(node) || control.ledger.isCutOff(node)) return undefined;
    const found =
      node.kind === 'host' ? gapOfHost(control, node, this.#nowMs) : gapOfSwitch(control, node, this.#nowMs);
    if (found ?? control.publisher.isCurrent(node)) return found;
    if (control.peers.of(node).isOverdue(this.#nowMs)) return silence(node);
    return gap('pending', 'updating', node.name, `${node.name} has yet to confirm a change.`);
  }

  #overloadOf(link: Link): { port: string; reason: string } | undefined {
    const { ledger } = this.view.control;
    const port =
      ledger.slowdowns.has(link) && link.ends.find((end) => ledger.reservedBps(end) > ledger.reservableBps(link));
    if (!port) return undefined;
    const reserved = `is on a link where ${formatRate(ledger.reservedBps(port))} is reserved`;
    return { port: port.id, reason: `${reserved}, and ${describeSlowness(ledger, link)}` };
  }

  /** A remnant was sold again while its host seemed to be alive. */
  #remnantOn(link: Link): Gap | undefined {
    const { ledger, remnants } = this.view.control;
    const found = remnants.on(link);
    if (!found.length) return undefined;
    const marks = found.map(({ tenant, links }) => ({ tenant, bps: links.get(link) ?? ([0, 0] as const) }));
    const isOverbooked = link.ends.some(
      (port) => ledger.reservedBps(port) + ledger.withheldBps(link, port.side, marks) > link.reservableBps,
    );
    if (!isOverbooked) return undefined;
    const [silent] = found.flatMap((remnant) => remnants.silentHostOf(remnant, this.#nowMs) ?? []);
    const rest = 'has yet to confirm that another tenant has given up bandwidth which this one has now.';
    return gap(silent ? 'unknown' : 'pending', 'remnant', silent?.name, `${silent?.name ?? 'A host'} ${rest}`);
  }

  /** On a fifo switch, a guarantee rests on every host of the fabric holding back its own traffic. */
  #unheldSenders(): Gap[] {
    this.#ofFifo ??= this.view.control.arbiters.members.flatMap((host) => {
      const found = this.#ofNode(host);
      if (!found || found.state === 'pending' || found.cause === 'unplugged') return [];
      const risk = 'Its traffic may fill a fifo switch that this tenant crosses.';
      return { ...found, state: 'unknown' as const, reason: `${found.reason} ${risk}` };
    });
    return this.#ofFifo.slice(0, MOST_GAPS);
  }
}
