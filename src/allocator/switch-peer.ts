import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../model/errors.js';
import type { SwitchDriver, SwitchState } from '../switches/driver.js';
import { logNewProblems, type Logger } from '../system/log.js';
import { Peer } from './peer.js';

/** Keeps one switch at its newest state. Each has its own loop, so a slow one holds up no other. */
export class SwitchPeer extends Peer<SwitchState> {
  #running: Promise<void> | undefined;
  #applied: SwitchState | undefined;
  /** When each of the last `writesPerSecond` writes began. */
  readonly #writesMs: number[] = [];

  constructor(
    private readonly driver: SwitchDriver,
    private readonly log: Logger,
    private readonly onProgress: () => void,
    private readonly writesPerSecond: number,
  ) {
    super();
  }

  /** Writes what is new, and repairs what has drifted. Never fails. */
  sync(): Promise<void> {
    return (this.#running ??= this.#catchUp());
  }

  async #catchUp(): Promise<void> {
    for (let tried = -1; tried !== this.generation;) {
      await this.#awaitTurn();
      tried = this.generation;
      const confirmed = await this.#apply();
      if (this.confirm(confirmed ? tried : 0, performance.now())) this.onProgress();
    }
    this.#running = undefined;
  }

  /** Changes that come meanwhile go into the same write. */
  async #awaitTurn(): Promise<void> {
    const oldestMs = this.#writesMs.length < this.writesPerSecond ? undefined : this.#writesMs.shift();
    const waitMs = (oldestMs ?? -Infinity) + 1000 - performance.now();
    if (waitMs > 0) await sleep(waitMs + 1);
    this.#writesMs.push(performance.now());
  }

  async #apply(): Promise<boolean> {
    const { state } = this;
    if (!state) return false;
    try {
      const ports = await this.driver.apply(state);
      if (ports.length && state === this.#applied) this.log.warn(`repaired the queues of ${ports.join(', ')}`);
      [this.#applied, this.problems] = [state, []];
      return true;
    } catch (error) {
      this.problems = logNewProblems(this.log, this.problems, [messageOf(error)]);
      return false;
    }
  }
}
