/**
 * Guarantee partitioning: divides a hose max-min among claims. A demand of 0 is an idle pair, and Infinity one that
 * wants all it can get.
 *
 * What is left over is spread among the active claims. Every claim is also offered an equal share, so that one that
 * wakes can send at once; the next round then takes it from the others.
 */
export function partition(hoseBps: number, demandsBps: number[]): number[] {
  const active = demandsBps.filter((bps) => bps > 0).sort((a, b) => a - b);
  let leftBps = hoseBps;
  let levelBps = Infinity;
  for (const [i, bps] of active.entries()) {
    if (bps * (active.length - i) >= leftBps) {
      levelBps = leftBps / (active.length - i);
      leftBps = 0;
      break;
    }
    leftBps -= bps;
  }
  return demandsBps.map((bps) =>
    bps > 0
      ? Math.max(Math.min(bps, levelBps) + leftBps / active.length, hoseBps / active.length)
      : hoseBps / (active.length + 1),
  );
}
