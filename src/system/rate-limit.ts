const MOST_KEYS = 100_000;

/** A token bucket for each key. */
export class RateLimit {
  /** When each bucket will be full again. */
  readonly #fullMs = new Map<string, number>();

  constructor(
    readonly perSecond: number,
    private readonly burst: number,
  ) {}

  admits(key = '', nowMs = performance.now()): boolean {
    const fullMs = Math.max(nowMs, this.#fullMs.get(key) ?? 0) + 1000 / this.perSecond;
    if (fullMs - nowMs > (1000 * this.burst) / this.perSecond) return false;
    if (this.#fullMs.size >= MOST_KEYS) this.#fullMs.clear();
    this.#fullMs.set(key, fullMs);
    return true;
  }
}
