import { createHash } from 'node:crypto';
import { messagesOf, type Problem } from '../../protocol/problems/problem.js';
import { logNewProblems, type Logger } from '../../system/log.js';

/** How long a host or switch may take over a change before it counts as silent. */
const CONFIRM_TIMEOUT_MS = 5000;

/** What a host or switch has been told, and how much of that it has confirmed. Generations are serials. */
export class Peer<State> {
  state: State | undefined;
  generation = 0;
  problems: Problem[] = [];
  /** When the peer last reported, or was last read. */
  heardMs = -Infinity;
  #digest = '';
  #confirmed = 0;
  #waitingSinceMs = 0;

  /** Whether `state` is news. */
  update(state: State, generation: number, nowMs: number): boolean {
    const digest = createHash('sha256').update(JSON.stringify(state)).digest('base64');
    if (digest === this.#digest) return false;
    if (this.current) this.#waitingSinceMs = nowMs;
    this.state = state;
    this.#digest = digest;
    this.generation = generation;
    return true;
  }

  /** Logs the problems that are new. */
  setProblems(problems: Problem[], log: Logger): void {
    logNewProblems(log, messagesOf(this.problems), messagesOf(problems));
    this.problems = problems;
  }

  /** With 0, the peer enforces nothing that can be counted on. Returns whether that is news. */
  confirm(generation: number, nowMs: number): boolean {
    if (generation === this.#confirmed) return false;
    this.#confirmed = generation;
    this.#waitingSinceMs = nowMs;
    return true;
  }

  get current(): boolean {
    return this.#confirmed === this.generation;
  }

  /** A generation that changed nothing for the peer needs no answer. */
  hasConfirmed(generation: number): boolean {
    return this.#confirmed >= Math.min(generation, this.generation);
  }

  /** Whether the peer has missed fewer than two reports, or readings. */
  wasHeardLately(nowMs: number, intervalMs: number): boolean {
    return nowMs - this.heardMs < 2 * intervalMs + 2000;
  }

  isOverdue(nowMs: number): boolean {
    return !this.current && nowMs - this.#waitingSinceMs >= CONFIRM_TIMEOUT_MS;
  }

  responsive(nowMs: number): boolean {
    return this.#confirmed > 0 && !this.isOverdue(nowMs);
  }
}
