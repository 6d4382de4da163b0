/**
 * Lets an allocator lead agents that hold a later epoch than its store has, as they do when a backup has been restored
 * after some allocator's clock was ahead.
 *
 * The allocator takes an epoch above theirs by writing it to the store. A deposed leader cannot write there, so it stays
 * fenced off. So does an allocator with a store of its own, from when a follower of its has left it for a later one:
 * otherwise the two would outbid each other for ever.
 */
import { messageOf } from '../../model/errors.js';
import type { Logger } from '../../system/log.js';
import type { Store } from '../store/store.js';
import type { Control } from './control.js';

/** The last moment that a clock can show. No allocator has started later, and there is room to count on from it. */
const LAST_EPOCH = 8.64e15;

export class Succession {
  /** Hosts and switches that have held an epoch of this allocator's, or have been outbid once. */
  readonly #followers = new Set<string>();
  #isDeposed = false;

  constructor(private readonly log: Logger) {}

  /** The host or switch `name` says that it holds `epoch`. */
  hear(control: Control, name: string, epoch: number): void {
    if (epoch === control.peers.epoch) this.#followers.add(name);
    if (epoch <= control.peers.epoch || epoch > LAST_EPOCH) return;
    control.writer
      .run(({ store }) => this.#outbid(control, store, name, epoch))
      .catch((error: unknown) => this.log.debug(`${name} follows a later allocator: ${messageOf(error)}`));
  }

  async #outbid({ peers, writer }: Control, store: Store, name: string, epoch: number): Promise<void> {
    if (epoch <= store.epoch) return;
    this.#isDeposed ||= this.#followers.has(name);
    if (this.#isDeposed) return;
    await store.write({}, epoch + 1);
    writer.checkOpen();
    this.#followers.add(name);
    this.log.warn(`${name} last followed an allocator with a later clock or store; this one takes over from it`);
    peers.tellAgain();
  }
}
