/**
 * Whole weights for a port's queues, such that weight / Σ weights × speed is at least each queue's reservation.
 *
 * The paper scales and rounds, which can break that promise. Here a total is chosen first. It fixes the least weight
 * of each queue, and what is left of it goes towards the ideal: the first `capped` queues at their reservations, and the
 * rest of the link divided among the others in proportion to theirs. `fixed` is the part of the total that belongs to
 * other queues, such as lossless ones.
 */

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);

function idealShares(speedBps: number, reservedBps: number[], capped: number): number[] {
  const left = 1 - sum(reservedBps.slice(0, capped)) / speedBps;
  const total = sum(reservedBps.slice(capped));
  return reservedBps.map((bps, i) => (i < capped ? bps / speedBps : (left * bps) / (total || 1)));
}

function leastWeights(speedBps: number, reservedBps: number[], total: number): number[] {
  return reservedBps.map((bps) => Math.max(1, Math.ceil((bps * total) / speedBps)));
}

function fits(speedBps: number, reservedBps: number[], maxWeight: number, fixed: number, total: number): boolean {
  let used = fixed;
  for (const bps of reservedBps) {
    const least = Math.max(1, Math.ceil((bps * total) / speedBps));
    used += least;
    if (least > maxWeight || used > total) return false;
  }
  return true;
}

/** Down from the finest total at which the ideal fits the largest weight, and then up from it. Misses none. */
function findTotal(
  speedBps: number,
  reservedBps: number[],
  maxWeight: number,
  fixed: number,
  capped: number,
): number | undefined {
  if (sum(reservedBps) > speedBps) return undefined;
  const highest = Math.min(maxWeight * reservedBps.length + fixed, (maxWeight * speedBps) / Math.max(...reservedBps));
  const finest = Math.floor(
    Math.min(highest, fixed + maxWeight / Math.max(...idealShares(speedBps, reservedBps, capped))),
  );
  for (let total = finest; total >= reservedBps.length; total--) {
    if (fits(speedBps, reservedBps, maxWeight, fixed, total)) return total;
  }
  for (let total = finest + 1; total <= highest; total++) {
    if (fits(speedBps, reservedBps, maxWeight, fixed, total)) return total;
  }
  return undefined;
}

function fill(
  speedBps: number,
  reservedBps: number[],
  maxWeight: number,
  fixed: number,
  whole: number,
  capped: number,
): number[] {
  const least = leastWeights(speedBps, reservedBps, whole);
  const total = whole - fixed;
  const queues = idealShares(speedBps, reservedBps, capped).map((share, i) => ({
    weight: least[i] ?? 1,
    ideal: Math.min(maxWeight, share * total),
  }));
  const lack = () => sum(queues.map(({ weight, ideal }) => Math.max(0, ideal - weight)));
  const portion = Math.min(1, (total - sum(least)) / (lack() || 1));
  for (const queue of queues) queue.weight += Math.floor(Math.max(0, queue.ideal - queue.weight) * portion);

  let spare = total - sum(queues.map(({ weight }) => weight));
  for (const queue of queues.toSorted((a, b) => b.ideal - b.weight - (a.ideal - a.weight))) {
    if (queue.weight < queue.ideal && spare-- > 0) queue.weight++;
  }
  return queues.map(({ weight }) => weight);
}

export function expressible(speedBps: number, reservedBps: number[], maxWeight: number, fixed = 0): boolean {
  return (
    fits(speedBps, reservedBps, maxWeight, fixed, maxWeight) ||
    findTotal(speedBps, reservedBps, maxWeight, fixed, 1) !== undefined
  );
}

/** Undefined if no whole weights keep every reservation. Weights are percentages where that is within 1% of ideal. */
export function exactWeights(
  speedBps: number,
  reservedBps: number[],
  maxWeight: number,
  fixed = 0,
  capped = 1,
): number[] | undefined {
  if (fits(speedBps, reservedBps, maxWeight, fixed, 100)) {
    const percents = fill(speedBps, reservedBps, maxWeight, fixed, 100, capped);
    const ideal = idealShares(speedBps, reservedBps, capped);
    if (percents.every((percent, i) => Math.abs(percent / 100 / (ideal[i] ?? 0) - 1) <= 0.01)) return percents;
  }
  const total = findTotal(speedBps, reservedBps, maxWeight, fixed, capped);
  return total === undefined ? undefined : fill(speedBps, reservedBps, maxWeight, fixed, total, capped);
}

/** The nearest there is, for the moment between two bindings that both have exact weights. */
export function roundedWeights(reservedBps: number[], maxWeight: number): number[] {
  const most = Math.max(...reservedBps);
  return reservedBps.map((bps) => Math.max(1, Math.round((bps / most) * maxWeight)));
}
