/** Uplinks that run under the speed in the fabric file, as their hosts report. */
import { min } from 'd3-array';
import type { Host, Link } from '../../model/fabric.js';
import { formatRate } from '../../model/rate.js';
import type { Ledger } from '../../placement/ledger.js';

/** A host divides its speed among its links, and rounds. */
const TOLERANCE = 1.001;

/** Notes the speed in the ledger, and returns whether it is news. A host gives one figure, so all its links are taken to be as slow. */
export function noteSpeed(ledger: Ledger, { ports }: Host, reportedBps: number | undefined): boolean {
  const live = ports.map(({ link }) => link).filter((link) => !ledger.dead.has(link));
  const slowestBps = min(ports, ({ link }) => link.speedBps) ?? 0;
  const statedBps = ledger.fabric.spec.paths === 'spread' ? live.length * slowestBps : slowestBps;
  const slowdown = reportedBps && statedBps > TOLERANCE * reportedBps ? statedBps / reportedBps : undefined;
  if (ports.every(({ link }) => ledger.slowdowns.get(link) === slowdown)) return false;
  for (const { link } of ports) {
    if (slowdown) ledger.slowdowns.set(link, slowdown);
    else ledger.slowdowns.delete(link);
  }
  return true;
}

export function describeSlowness({ slowdowns }: Ledger, link: Link): string {
  const realBps = Math.round(link.speedBps / (slowdowns.get(link) ?? 1));
  const uplink = link.ends.find(({ node }) => node.kind === 'host');
  return `${uplink?.id ?? ''} runs at ${formatRate(realBps)}, and not at ${formatRate(link.speedBps)}`;
}

/** Keeps placement to what those links can carry. */
export function withholdLostSpeed(ledger: Ledger): void {
  for (const link of ledger.slowdowns.keys()) {
    const lostBps = link.reservableBps - ledger.reservableBps(link);
    ledger.addCaveat(link, { bps: [lostBps, lostBps], reason: describeSlowness(ledger, link) });
  }
}
