/** What is wrong with each host and switch, and with the allocator itself. Each message here names its node. */
import { findHostOrGateway, lacksAgent, type FabricNode, type Host, type Switch } from '../../model/fabric.js';
import type { Mode } from '../../protocol/mode.js';
import { voidsPromise, type Located } from '../../protocol/problems/gaps.js';
import { messagesOf, type Problem } from '../../protocol/problems/problem.js';
import type { Situation } from '../control/situation.js';

const silence = ({ name }: FabricNode): Problem => ({
  code: 'silent',
  message: `${name} does not answer, so what it enforces is not known.`,
});

const reportedBy = ({ name }: FabricNode, problems: Problem[]) =>
  problems.map((problem) => ({ ...problem, message: `${name}: ${problem.message}` }));

function problemsOfHost({ fabric, peers }: Situation, host: Host, nowMs: number): Problem[] {
  const { name } = host;
  const peer = peers.host(host);
  const { report } = peer;
  if (!report || !peer.connected(nowMs)) {
    const outdated = peer.problems.filter(({ code }) => code === 'revision');
    return outdated.length ? reportedBy(host, outdated) : [silence(host)];
  }
  // An agent cannot tell a peer that is dead, and so has a problem of its own, from one behind a firewall.
  const isAlive = (other: string) => {
    const found = findHostOrGateway(fabric, other);
    return found !== undefined && peers.host(found).connected(nowMs);
  };
  const reported = peer.problems
    .map((problem) => ({ ...problem, peers: problem.peers?.filter(isAlive) }))
    .filter((problem) => problem.peers?.length !== 0);
  const problems = reportedBy(host, reported);
  if (report.isUnplugged) return [{ code: 'unplugged', message: `No link of ${name} has a carrier.` }, ...problems];
  const isExplained = reported.some((problem) => voidsPromise(problem) && !problem.tenant && !problem.peers);
  if (report.enforced || isExplained || !reported.length) return problems;
  return [{ code: 'failing', message: `${name} does not enforce: ${messagesOf(reported).join('; ')}` }, ...problems];
}

function problemsOfSwitch({ peers, timing }: Situation, device: Switch, nowMs: number): Problem[] {
  const { name, driver } = device;
  if (driver === 'none')
    return [{ code: 'unmanaged', message: `${name} has "driver: none", so QShare cannot tell what its queues do.` }];
  const peer = peers.switch(device);
  const problems = reportedBy(device, peer.problems);
  const isAccountedFor = problems.some(voidsPromise) || peer.wasHeardLately(nowMs, timing.intervalMs);
  return isAccountedFor ? problems : [silence(device), ...problems];
}

/** All but its mode. A node that has been declared down has none, and the tenants that have lost it are degraded. */
export function problemsOf(now: Situation, node: FabricNode, nowMs = performance.now()): Problem[] {
  if (lacksAgent(node) || now.ledger.isCutOff(node)) return [];
  const problems = node.kind === 'host' ? problemsOfHost(now, node, nowMs) : problemsOfSwitch(now, node, nowMs);
  const isStuck = now.peers.of(node).isOverdue(nowMs);
  const isExplained = problems.some((problem) => voidsPromise(problem) && !problem.tenant && !problem.peers);
  return isStuck && !isExplained ? [silence(node), ...problems] : problems;
}

/** `node` is undefined for the fabric's own mode. */
export function problemOfMode(mode: Mode, node?: string): Located | undefined {
  if (mode === 'enforce') return undefined;
  const message = `${node ?? 'The fabric'} is in the mode "${mode}", so it enforces nothing.`;
  return { code: mode === 'off' ? 'off' : 'observing', node, message };
}

export const problemsOfAllocator = (problems: string[]): Problem[] =>
  problems.map((message) => ({ code: 'store', message }));
