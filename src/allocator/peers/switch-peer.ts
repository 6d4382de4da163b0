import { isDeepStrictEqual } from 'node:util';
import type { Pin } from '../../binding/pins.js';
import { messageOf } from '../../model/errors.js';
import { OtherRevision } from '../../protocol/revision.js';
import type { PortMeasure, SwitchDriver, SwitchState } from '../../switches/driver.js';
import type { Logger } from '../../system/log.js';
import { Peer } from './peer.js';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 8000;

/** Keeps one switch at its newest state. Each has its own loop, so a slow one holds up no other. */
export class SwitchPeer extends Peer<SwitchState> {
  /** As of the last write. */
  unpinned: Pin[] = [];
  /** The ports that the switch last said have no carrier. */
  down: string[] = [];
  #running: Promise<void> | undefined;
  #askedAgain = false;
  #retry: NodeJS.Timeout | undefined;
  #retryMs = FIRST_RETRY_MS;
  #stopWatching: (() => void) | undefined;
  #stopped = false;
  #applied: SwitchState | undefined;
  /** When each of the last `writesPerSecond` writes began. */
  readonly #writesMs: number[] = [];

  constructor(
    private readonly driver: SwitchDriver,
    private readonly log: Logger,
    private readonly onProgress: () => void,
    private readonly writesPerSecond: number,
    private readonly onUnpinned: () => void = () => undefined,
  ) {
    super();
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
    this.#stopWatching = this.driver.watch?.((down) => {
      if (down) onPorts(down);
      this.#askedAgain = true;
      void this.sync();
    });
  }

  stop(): void {
    this.#stopped = true;
    this.#stopWatching?.();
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
      await this.#awaitTurn();
      if (this.#stopped) return;
      tried = this.generation;
      this.#askedAgain = false;
      const confirmed = await this.#apply();
      this.#planRetry(confirmed);
      if (this.confirm(confirmed ? tried : 0, performance.now())) this.onProgress();
    }
    this.#running = undefined;
  }

  #planRetry(confirmed: boolean): void {
    clearTimeout(this.#retry);
    if (!confirmed && !this.#stopped) this.#retry = setTimeout(() => void this.sync(), this.#retryMs);
    this.#retryMs = confirmed ? FIRST_RETRY_MS : Math.min(LAST_RETRY_MS, 2 * this.#retryMs);
  }

  /** Changes that come meanwhile go into the same write. */
  async #awaitTurn(): Promise<void> {
    const oldestMs = this.#writesMs.length < this.writesPerSecond ? undefined : this.#writesMs.shift();
    const waitMs = (oldestMs ?? -Infinity) + 1000 - performance.now();
    if (waitMs > 0) await new Promise((resolve) => setTimeout(resolve, waitMs + 1));
    this.#writesMs.push(performance.now());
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
      if (!isDeepStrictEqual(before, this.unpinned)) this.onUnpinned();
      this.setProblems(this.driver.warnings?.() ?? [], this.log);
      return true;
    } catch (error) {
      const code = error instanceof OtherRevision ? 'revision' : 'switch-failing';
      this.setProblems([{ code, message: messageOf(error) }], this.log);
      return false;
    }
  }
}
