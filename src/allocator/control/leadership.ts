/** Whether this allocator leads. With lmdb it always does. With etcd, each term starts afresh from the store. */
import { messageOf, NotLeader } from '../../model/errors.js';
import type { Mode } from '../../protocol/mode.js';
import { logNewProblems } from '../../system/log.js';
import { Serial } from '../../system/serial.js';
import type { Backend } from '../store/backend.js';
import type { EtcdBackend } from '../store/etcd/backend.js';
import type { Election, Standing } from '../store/etcd/election.js';
import { Store } from '../store/store.js';
import { Running, type Surroundings } from './running.js';
import type { Timing } from './situation.js';
import { WriterClosed } from './writer.js';

export class Leadership {
  running: Running | undefined;
  standing: Standing = { leading: false };
  readonly #changes = new Serial();
  #problems: string[] = [];
  #isClosed = false;

  constructor(
    private readonly backend: Backend | EtcdBackend,
    private readonly settings: Timing & { firstMode: Mode },
    private readonly around: Surroundings,
  ) {}

  /** Throws NotLeader. */
  get leading(): Running {
    if (this.running) return this.running;
    const { leader, problem } = this.standing;
    throw new NotLeader(
      `this allocator does not lead: ${problem ?? (leader ? `${leader} does` : 'another does, or there is an election')}`,
      leader,
    );
  }

  async open(): Promise<void> {
    const { backend } = this;
    if (!('election' in backend)) return this.#takeOver();
    const { election } = backend;
    void election.campaign((standing) => this.#changes.run(() => this.#hear(election, standing)));
  }

  close(): Promise<void> {
    return this.#changes.run(async () => {
      this.#isClosed = true;
      await this.running?.stop();
      await this.backend.close();
    });
  }

  /** An action that a reload has cut short has changed nothing, and is taken again on the new fabric. */
  async serve<T>(act: (running: Running) => T, { isChange }: { isChange: boolean }): Promise<Awaited<T>> {
    for (;;) {
      const { control } = this.leading;
      // A host that only seems silent would keep bandwidth from sale.
      if (isChange) await control.peers.rollCall(control.inventory);
      try {
        return await act(this.leading);
      } catch (error) {
        if (!(error instanceof WriterClosed) || this.running?.control === control) throw error;
      }
    }
  }

  async #takeOver(): Promise<void> {
    const fabric = await this.around.readFabric();
    const store = await Store.open(this.backend);
    store.beginIn(this.settings.firstMode);
    const running = await Running.load(fabric, store, this.settings, this.around);
    await running.start();
    this.running = running;
    this.standing = { leading: true };
  }

  async #hear(election: Election, standing: Standing): Promise<void> {
    const { log } = this.around;
    if (this.#isClosed) return;
    if (this.running) log.warn('no longer leading');
    const stopped = this.running?.stop();
    this.running = undefined;
    this.standing = { ...standing, leading: false };
    await stopped;
    if (standing.problem)
      this.#problems = logNewProblems(log, this.#problems, [standing.problem.replace(/ \(.*/s, '')]);
    if (!standing.leading) return;
    try {
      await this.#takeOver();
      this.#problems = [];
      log.info('leading');
    } catch (error) {
      // Another allocator may have a fabric file that fits.
      this.#problems = logNewProblems(log, this.#problems, [`cannot lead: ${messageOf(error)}`]);
      await election.resign();
    }
  }
}
