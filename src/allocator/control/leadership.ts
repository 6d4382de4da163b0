/** Whether this allocator leads. With lmdb it always does. With etcd, each term starts afresh from the store. */
import { messageOf, NotLeader } from '../../model/errors.js';
import type { Mode } from '../../protocol/mode.js';
import { logNewProblems } from '../../system/log.js';
import { Serial } from '../../system/serial.js';
import type { Backend } from '../store/backend.js';
import type { EtcdBackend } from '../store/etcd/backend.js';
import type { Standing } from '../store/etcd/election.js';
import { Store } from '../store/store.js';
import type { Timing } from './control.js';
import { Running, type Surroundings } from './running.js';

export class Leadership {
  running: Running | undefined;
  standing: Standing = { leading: false };
  readonly #changes = new Serial();
  #problems: string[] = [];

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
    if (!('campaign' in backend)) return this.#takeOver();
    backend.onWarning((warning) => this.around.log.warn(warning));
    backend.campaign((standing) => void this.#changes.run(() => this.#hear(backend, standing)));
  }

  close(): Promise<void> {
    return this.#changes.run(() => {
      this.running?.stop();
      return this.backend.close();
    });
  }

  async #takeOver(): Promise<void> {
    const fabric = await this.around.readFabric();
    const store = new Store(this.backend);
    store.beginIn(this.settings.firstMode);
    const running = new Running(fabric, store, this.settings, this.around);
    running.start();
    this.running = running;
    this.standing = { leading: true };
  }

  async #hear(backend: EtcdBackend, standing: Standing): Promise<void> {
    const { log } = this.around;
    if (this.running) log.warn('no longer leading');
    this.running?.stop();
    this.running = undefined;
    this.standing = { ...standing, leading: false };
    if (standing.problem)
      this.#problems = logNewProblems(log, this.#problems, [standing.problem.replace(/ \(.*/s, '')]);
    if (!standing.leading) return;
    try {
      await this.#takeOver();
      this.#problems = [];
      log.info('leading');
    } catch (error) {
      // Another may have a fabric file that fits.
      this.#problems = logNewProblems(log, this.#problems, [`cannot lead: ${messageOf(error)}`]);
      backend.resign();
    }
  }
}
