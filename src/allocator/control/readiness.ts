/** What `qshare mode enforce` checks first. */
import { randomInt } from 'node:crypto';
import { Refusal } from '../../model/errors.js';
import type { FabricNode } from '../../model/fabric.js';
import { voidsPromise } from '../../protocol/problems/gaps.js';
import { PROBLEMS, type Problem } from '../../protocol/problems/problem.js';
import { poll } from '../../system/time.js';
import { problemsOf } from '../observe/problems.js';
import type { Situation } from './situation.js';

/** An agent gives its peers 1.5 s to answer. */
const CHECK_MS = 5000;
const MOST_LISTED = 20;

/** Has each node look afresh, since a host that is off looks for nothing by itself. Resolves with the nodes that have not answered. */
async function askAll({ peers, ledger }: Situation, nodes: FabricNode[]): Promise<FabricNode[]> {
  const hosts = nodes.filter((node) => node.kind === 'host');
  const earlier = new Map(hosts.map((host) => [host, peers.host(host).report?.checked]));
  for (const host of hosts) peers.check(host, randomInt(2 ** 40));
  peers.checkSwitches();
  function isAwaited(node: FabricNode): boolean {
    if (ledger.isCutOff(node)) return false;
    if (node.kind === 'switch') return peers.switch(node).isBusy;
    const peer = peers.host(node);
    return peer.connected(performance.now()) && [undefined, earlier.get(node)].includes(peer.report?.checked);
  }
  await poll(CHECK_MS, () => !nodes.some(isAwaited), 20);
  return nodes.filter(isAwaited);
}

/** Refuses, with each cure, if a problem of one of `nodes` would void a promise. A problem that touches only one tenant does not count. */
export async function checkReadiness(now: Situation, nodes: FabricNode[]): Promise<void> {
  await now.peers.rollCall(now.inventory);
  const unanswered = new Set(await askAll(now, nodes));
  const obstacles = nodes.flatMap((node): Problem[] => {
    const grave = problemsOf(now, node).filter((problem) => voidsPromise(problem) && problem.tenant === undefined);
    return grave.length || !unanswered.has(node)
      ? grave
      : [{ code: 'silent', message: `${node.name} does not answer.` }];
  });
  if (!obstacles.length) return;
  const lines = obstacles
    .slice(0, MOST_LISTED)
    .map(({ code, message }) => `  ${message} (${code})\n    ${PROBLEMS[code].cure}`);
  if (obstacles.length > MOST_LISTED) lines.push(`  and ${obstacles.length - MOST_LISTED} more`);
  throw new Refusal(
    [
      'the mode stays as it is, because guarantees would not hold:',
      ...lines,
      'To enforce in spite of that, add --force.',
    ].join('\n'),
  );
}
