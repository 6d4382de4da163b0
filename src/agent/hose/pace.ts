/**
 * How often a host looks at its pairs, and trades notes with each other host.
 *
 * The work grows with the pairs, so a host that has many takes longer over each round, and costs about the same. Two hosts
 * then trade notes at the slower of their paces. News does not wait for that: a pair that is new, or a grant that is cut.
 */
import { SLOWEST_TICK_MS, TICK_MS, type FeedbackChannel, type Note } from '../../protocol/feedback.js';

/** A host looks at up to so many at every tick. */
const PAIRS_IN_A_TICK = 100;
/** It speeds up again only well under the number that slowed it. */
const HYSTERESIS = 0.8;
/** A grant that falls below this part of what its sender was last told is news. */
export const CUT = 0.8;

interface Told {
  tick: number;
  note: Note;
}

/** Hosts' ticks follow the wall clock, and each pace is twice the last, so that a slow host's ticks are also a quick one's. */
export const tickAt = (wallMs: number) => Math.round(wallMs / TICK_MS);

function isDue(lastTick: number, tick: number, everyMs: number): boolean {
  const ticks = everyMs / TICK_MS;
  return ticks <= 1 || Math.floor(tick / ticks) !== Math.floor(lastTick / ticks);
}

function hasNews({ asks, grants }: Note, before: Note): boolean {
  const asked = new Set(before.asks.map(([, pair]) => pair));
  const granted = new Map(before.grants.map(([, pair, bps]) => [pair, bps]));
  return (
    asks.some(([, pair]) => !asked.has(pair)) ||
    grants.some(([, pair, bps]) => bps < CUT * (granted.get(pair) ?? Infinity))
  );
}

export class Pace {
  /** How often it looks. It is slower than the pace that it states if every host that it trades with is. */
  everyMs = TICK_MS;
  #lastTick = 0;
  #told = new Map<string, Told>();

  constructor(private readonly channel: Pick<FeedbackChannel, 'everyMs' | 'everyMsWith' | 'send'>) {}

  get isSlowed(): boolean {
    return this.everyMs > TICK_MS;
  }

  isDue(tick: number): boolean {
    return isDue(this.#lastTick, tick, this.everyMs);
  }

  /** Call it at each look, with the pairs that the host sends and receives, or with 0 if it may not slow down. */
  follow(pairs: number, hosts: string[], tick: number): void {
    const { channel } = this;
    const holds = (everyMs: number) =>
      ((everyMs < channel.everyMs ? HYSTERESIS : 1) * PAIRS_IN_A_TICK * everyMs) / TICK_MS;
    let everyMs = TICK_MS;
    while (everyMs < SLOWEST_TICK_MS && pairs > holds(everyMs)) everyMs *= 2;
    // The others must hear of a new pace before they miss a note.
    if (everyMs !== channel.everyMs) this.#told.clear();
    channel.everyMs = everyMs;
    this.everyMs = pairs
      ? hosts.reduce((least, host) => Math.min(least, channel.everyMsWith(host)), SLOWEST_TICK_MS)
      : TICK_MS;
    this.#lastTick = tick;
  }

  /** Sends those of the notes that are due, or have news. */
  send(notes: Map<string, Note>, tick: number): void {
    const told = new Map<string, Told>();
    for (const [host, note] of notes) {
      const last = this.#told.get(host);
      const canWait = last && !isDue(last.tick, tick, this.channel.everyMsWith(host)) && !hasNews(note, last.note);
      if (!canWait) this.channel.send(host, note);
      told.set(host, canWait ? last : { tick, note });
    }
    this.#told = told;
  }
}
