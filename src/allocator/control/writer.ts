/**
 * The one writer. Whatever changes what the allocator has decided is a job, and jobs take turns. A job writes to the store,
 * and only then swaps the snapshot. Hosts and switches are told in a turn too, so they hear of nothing that is not stored.
 *
 * A search for a placement can take seconds. It changes only a draft, so it runs outside the turns, and queues go on being
 * lent meanwhile. A repair overtakes a search, which then starts again on the repaired ledger.
 */
import { Unavailable } from '../../model/errors.js';
import type { Work } from '../../model/work.js';
import { Serial } from '../../system/serial.js';
import { inSlices } from '../../system/time.js';
import type { Store } from '../store/store.js';
import type { Snapshot } from './snapshot.js';

/** A link that flaps must not put a change off for ever. After this many starts, its search takes a turn of its own. */
const MOST_STARTS = 3;

/** What a job may use, and nobody else. */
export interface Turn {
  store: Store;
  swap: (next: Partial<Snapshot>) => void;
}

export type Job<T> = (turn: Turn) => T | Promise<T>;

/** Drafts a change of the ledger, and gives the job that stores it. It may be run more than once. */
export type Search<T> = () => Work<Job<T>>;

/** The job has changed nothing. */
export class WriterClosed extends Unavailable {
  constructor() {
    super('the allocator has reloaded, or stopped leading, and has changed nothing; try again');
  }
}

class Overtaken extends Error {}

export class Writer {
  readonly #turns = new Serial();
  /** One search runs at a time, so that only a repair can change the ledger under it. */
  readonly #searches = new Serial();
  readonly #turn: Turn;
  #snapshot: Snapshot;
  #lastRepair: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  /** `afterSwap` follows each job that has swapped the snapshot, in the same turn. */
  constructor(
    store: Store,
    first: Snapshot,
    private readonly afterSwap: Job<void>,
  ) {
    this.#snapshot = first;
    this.#turn = { store, swap: (next) => (this.#snapshot = { ...this.#snapshot, ...next }) };
  }

  get snapshot(): Snapshot {
    return this.#snapshot;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** For a job that leaves the ledger as it is. */
  run<T>(job: Job<T>): Promise<T> {
    return this.#turns.run(async () => {
      this.checkOpen();
      const before = this.#snapshot;
      const result = await job(this.#turn);
      if (this.#snapshot !== before) await this.afterSwap(this.#turn);
      return result;
    });
  }

  /** Tenants have lost their guarantee, so this waits for no search. */
  repair<T>(search: Search<T>): Promise<T> {
    const result = this.#searchInTurn(search);
    this.#lastRepair = result.catch(() => undefined);
    return result;
  }

  change<T>(search: Search<T>): Promise<T> {
    return this.#searches.run(async () => {
      for (let start = 0; start < MOST_STARTS; start++) {
        try {
          return await this.#searchUnlessOvertaken(search);
        } catch (error) {
          if (!(error instanceof Overtaken)) throw error;
        }
      }
      return this.#searchInTurn(search);
    });
  }

  /** No further job begins. Resolves when the job that is under way has ended. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.#turns.run(() => Promise.resolve());
  }

  checkOpen(): void {
    if (this.#isClosed) throw new WriterClosed();
  }

  #searchInTurn<T>(search: Search<T>): Promise<T> {
    return this.run(async (turn) => (await inSlices(search(), () => this.checkOpen()))(turn));
  }

  async #searchUnlessOvertaken<T>(search: Search<T>): Promise<T> {
    const lastRepair = this.#lastRepair;
    const check = () => {
      this.checkOpen();
      if (this.#lastRepair !== lastRepair) throw new Overtaken();
    };
    await lastRepair;
    const job = await inSlices(search(), check);
    return this.run((turn) => {
      check();
      return job(turn);
    });
  }
}
