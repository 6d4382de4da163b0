/**
 * Reads a switch's qdiscs and their counters, again and again. Starting tc costs far more than its answer does, so one tc
 * answers many questions, with a line of JSON for each.
 */
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { withSystemPath } from '../../system/programs.js';
import type { Device } from '../driver.js';
import { placeFlags, TIMEOUT_MS } from '../iproute.js';

/** A tc remembers its namespace and the names of interfaces, so it is replaced now and then. */
const LIFE_MS = 30_000;

export interface Qdisc {
  dev: string;
  handle: string;
  /** Absent for a root. */
  parent?: string;
  bytes: number;
  drops: number;
  backlog: number;
}

class Tc {
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string, undefined>;
  #complaint = '';

  constructor(device: Device) {
    const child = spawn('tc', [...placeFlags(device), '-json', '-statistics', '-batch', '-'], {
      env: withSystemPath(),
    });
    child.on('error', (error) => (this.#complaint = error.message));
    child.stdin.on('error', () => undefined); // `ask` finds that it has ended
    child.stderr.on('data', (text: Buffer) => (this.#complaint += text.toString()));
    this.#lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    this.#child = child;
    // tc ends when its input does, so it neither outlives this process nor keeps it alive.
    child.unref();
    for (const pipe of [child.stdin, child.stdout, child.stderr]) (pipe as Socket).unref();
    setTimeout(() => child.stdin.end(), LIFE_MS).unref();
  }

  get isOpen(): boolean {
    return this.#child.stdin.writable;
  }

  async ask(command: string): Promise<string> {
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), TIMEOUT_MS);
    this.#child.stdin.write(`${command}\n`);
    const { value: line } = await this.#lines.next();
    clearTimeout(timer);
    if (line !== undefined) return line;
    this.#child.stdin.destroy();
    throw new Error(`tc: ${this.#complaint.trim() || 'it ended without an answer'}`);
  }
}

export class QdiscReader {
  #tc: Tc | undefined;

  constructor(private readonly device: Device) {}

  async read(): Promise<Qdisc[]> {
    if (!this.#tc?.isOpen) this.#tc = new Tc(this.device);
    return JSON.parse(await this.#tc.ask('qdisc show')) as Qdisc[];
  }
}
