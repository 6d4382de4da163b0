import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Pin } from '../../binding/pins.js';
import { messageOf } from '../../model/errors.js';
import { OtherRevision } from '../../protocol/revision.js';
import type { PortMeasure, SwitchDriver, SwitchState } from '../../switches/driver.js';
import type { Logger } from '../../system/log.js';
import { Peer } from './peer.js';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 8000;

/** Gives a function that waits until one more write is allowed. */
function paceOf(writesPerSecond: number): () => Promise<void> {
  const startsMs: number[] = [];
  return async () => {
    const oldestMs = startsMs.length < writesPerSecond ? undefined : startsMs.shift();
    const waitMs = (oldestMs ?? -Infinity) + 1000 - performance.now();
    if (waitMs > 0) await sleep(waitMs + 1);
    startsMs.push(performance.now());
  };
}

/** Keeps one switch at its newest state. Each switch has its own loop, so a slow one holds up no other. */
export class SwitchPeer extends Peer<SwitchState> {
  /** As of the last write. */
  unpinned: Pin[] = [];
  /** The ports that the switch last said have no carrier. */
  down: string[] = [];
  #running: Promise<void> | undefined;
  #askedAgain = false;
  #retry: NodeJS.Timeout | undefined;
  #retryMs = FIRST_RETRY_MS;
  #applied: SwitchState | undefined;
  readonly #stopping = new AbortController();
  readonly #awaitTurn: () => Promise<void>;

  constructor(
    private readonly driver: SwitchDriver,
    private readonly log: Logger,
    writesPerSecond: number,
    private readonly listener: { onProgress: () => void; onUnpinned: () => void },
  ) {
    super();
    this.#awaitTurn = paceOf(writesPerSecond);
  }

  /** A write or a reading is under way. */
  get isBusy(): boolean {
    return this.#running !== undefined;
  }

  /** Writes what is new, and repairs what has drifted. Never fails. */
  sync(): Promise<void> {
    return (this.#running ??= this.#catchUp());
  }

  watch(onPorts: (down: string[]) => void): void {
    const stopWatching = this.driver.watch?.((down) => {
      if (down) onPorts(down);
      this.#askedAgain = true;
      void this.sync();
    });
    if (stopWatching) this.#stopping.signal.addEventListener('abort', stopWatching);
  }

  stop(): void {
    this.#stopping.abort();
    clearTimeout(this.#retry);
  }

  /** Undefined if the switch cannot be measured, or was given another state meanwhile. */
  async measure(): Promise<PortMeasure[] | undefined> {
    const { state } = this;
    if (!state || state.isReleased) return undefined;
    const measures = await this.driver.measure?.(state).catch(() => undefined);
    return state === this.state && measures?.length ? measures : undefined;
  }

  async #catchUp(): Promise<void> {
    for (let tried = -1; tried !== this.generation || this.#askedAgain;) {
      // Changes that come meanwhile go into the same write.
      await this.#awaitTurn();
      if (this.#stopping.signal.aborted) return;
      tried = this.generation;
      this.#askedAgain = false;
      const confirmed = await this.#apply();
      this.#planRetry(confirmed);
      if (this.confirm(confirmed ? tried : 0, performance.now())) this.listener.onProgress();
    }
    this.#running = undefined;
  }

  #planRetry(confirmed: boolean): void {
    clearTimeout(this.#retry);
    if (!confirmed && !this.#stopping.signal.aborted) this.#retry = setTimeout(() => void this.sync(), this.#retryMs);
    this.#retryMs = confirmed ? FIRST_RETRY_MS : Math.min(LAST_RETRY_MS, 2 * this.#retryMs);
  }

  async #apply(): Promise<boolean> {
    const { state } = this;
    if (!state) return false;
    try {
      const ports = await this.driver.apply(state);
      if (ports.length && state === this.#applied) this.log.warn(`repaired the queues of ${ports.join(', ')}`);
      this.#applied = state;
      this.heardMs = performance.now();
      const before = this.unpinned;
      this.unpinned = this.driver.unpinned?.() ?? [];
      if (!isDeepStrictEqual(before, this.unpinned)) this.listener.onUnpinned();
      this.setProblems(this.driver.warnings?.() ?? [], this.log);
      return true;
    } catch (error) {
      const code = error instanceof OtherRevision ? 'revision' : 'switch-failing';
      this.setProblems([{ code, message: messageOf(error) }], this.log);
      return false;
    }
  }
}
