/**
 * The sending side of one shared VM.
 *
 * A pair starts in the rest lane, which is slow enough for all of a tenant's VMs to aim theirs at one receiver. Once a
 * host of the tenant confirms that it receives the pair, it gets a lane of its own. If none does, the destination is
 * outside the tenant: it gets a lane too, with no limit and the DSCP that switches serve last. A fifo switch serves
 * nothing last, so there it stays in the rest lane.
 *
 * While a host that may be a receiver is silent, nothing is known of the way there, and the VM's lanes are not leased.
 */
import { BUSY_MS, LaneKeeper, STRAY_MS, type Ask, type Decision } from './lane-keeper.js';
import type { Pair } from './pair.js';
import { partition } from './partition.js';
import type { Span } from './progress.js';

/** A VM that wakes keeps its whole hose for this long, while receivers are asked. */
const WARM_UP_MS = 200;
/** Pairs that every host of the tenant is asked about at once. */
const MOST_UNCONFIRMED = 16;

export class Sender extends LaneKeeper {
  decide(read: Span, isSilent: (host: string) => boolean): Decision {
    const nowMs = read.toMs;
    const { outBps, safeBps, strayDscp, speedBps, mayBorrow, hosts, ceiling, excessDscp, crossesFifo } = this.terms;
    const pairs = [...this.pairs.values()];
    const isStray = (pair: Pair) => nowMs - pair.unansweredMs > STRAY_MS + (pair.grant?.slackMs ?? 0);
    for (const pair of pairs) if (pair.grant && isStray(pair) && !isSilent(pair.grant.host)) pair.grant = undefined;
    const isActive = (pair: Pair) => nowMs - pair.activeMs < BUSY_MS;
    const unconfirmed = pairs.filter((pair) => !pair.grant && isActive(pair));

    // A pair that its receiver holds back claims a little more than it is granted, so that the two ends can rise.
    const demands = pairs.map((pair) => Math.min(pair.demandBps(nowMs), 1.03 * (pair.grant?.bps ?? Infinity)));
    const jammed = nowMs - this.restClearMs > STRAY_MS;
    const [restBps = 0, ...shares] = partition(outBps, [jammed ? safeBps : 0, ...demands]);

    const asks: Ask[] = [];
    // The shares of the pairs that have no lane yet go with them to the rest lane.
    const newBps = pairs.reduce(
      (sum, pair, i) => sum + (pair.grant || isStray(pair) || !isActive(pair) ? 0 : (shares[i] ?? 0)),
      0,
    );
    const mostRestBps = nowMs - this.busy.sinceMs < WARM_UP_MS ? outBps : safeBps;
    const rest = this.rest.laneOf(Math.min(mostRestBps, Math.max(restBps, newBps, safeBps / 2)), 'none');
    const lanes = [{ ...rest, dscp: jammed ? strayDscp : 0 }];
    const asked = new Set(unconfirmed.sort((a, b) => b.offeredBps - a.offeredBps).slice(0, MOST_UNCONFIRMED));
    pairs.forEach((pair, i) => {
      const shareBps = shares[i] ?? 0;
      const wantBps = Math.round(Math.min(shareBps, pair.demandBps(nowMs)));
      if (pair.grant ? isActive(pair) : asked.has(pair)) asks.push({ host: pair.grant?.host, pair: pair.id, wantBps });
      if (pair.grant) {
        const grantedBps = pair.lacksFeedback(nowMs) && !isActive(pair) ? safeBps : pair.grant.bps;
        const lane = pair.laneOf(
          Math.min(shareBps, grantedBps),
          pair.feedback(read, Boolean(excessDscp)),
          pair.grant.host,
        );
        if (!excessDscp) lane.ceiling = ceiling;
        lanes.push(lane);
      } else if (isStray(pair) && !crossesFifo) {
        lanes.push({ ...pair.laneOf(mayBorrow ? speedBps : shareBps, 'none'), dscp: strayDscp });
      }
    });
    const isUnheard = (pair: Pair) => isActive(pair) && pair.grant !== undefined && isSilent(pair.grant.host);
    const isBlind = (unconfirmed.length > 0 && hosts.some(isSilent)) || pairs.some(isUnheard);
    return { asks, lanes, leased: !isBlind };
  }
}
