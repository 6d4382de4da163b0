/**
 * Makes a change to thousands of tenants in slices. Meanwhile hosts are heard and nothing is told to them. Whoever must
 * change something else at once finishes the long change first, so no change ever sees half of another.
 */
import { atOnce, type Work } from '../../model/work.js';
import { inSlices } from '../../system/time.js';
import type { Control } from '../control/control.js';

export class LongChanges {
  #underWay: Work<void> | undefined;
  #ending: Promise<void> | undefined;

  constructor(private readonly control: Control) {}

  get isUnderWay(): boolean {
    return this.#underWay !== undefined;
  }

  async settled(): Promise<void> {
    while (this.#underWay) await this.#ending;
  }

  finish(): void {
    if (this.#underWay) atOnce(this.#underWay);
  }

  /** `announce` follows the work at once, and may make further changes. */
  async run<T>(work: Work<T>, announce: (result: T) => void = () => undefined): Promise<T> {
    while (this.#underWay) await this.#ending;
    return new Promise((resolve, reject) => {
      this.control.hold();
      this.#underWay = this.#holding(work, announce, resolve, reject);
      this.#ending = inSlices(this.#underWay);
    });
  }

  *#holding<T>(
    work: Work<T>,
    announce: (result: T) => void,
    resolve: (result: T) => void,
    reject: (error: unknown) => void,
  ): Work<void> {
    try {
      let result: T;
      try {
        result = yield* work;
      } finally {
        this.#underWay = undefined;
        this.control.release();
      }
      announce(result);
      resolve(result);
    } catch (error) {
      reject(error);
    }
  }
}
