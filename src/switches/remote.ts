/** The allocator's side of switches that `qshare switch-agent` drives. */
import { isDeepStrictEqual } from 'node:util';
import type { Pin } from '../binding/pins.js';
import type { Generation } from '../protocol/generation.js';
import type { Problem } from '../protocol/problems/problem.js';
import { OtherRevision } from '../protocol/revision.js';
import { HEARTBEAT_MS, type FromSwitch, type Reply, type ToSwitch } from '../protocol/switch-messages.js';
import type { Device, PortMeasure, SwitchDriver, SwitchListener, SwitchState } from './driver.js';

const SILENT_MS = 3.5 * HEARTBEAT_MS;
/** Longer than any driver takes to give up. */
const REPLY_MS = 60_000;
const ABSENT = 'its switch agent does not answer; is "qshare switch-agent" running there?';

export class RemoteDriver implements SwitchDriver {
  #serial = 0;
  readonly #waiting = new Map<number, { askedMs: number; settle: (reply: Reply | Error) => void }>();
  #silence: NodeJS.Timeout | undefined;
  /** Why the switch agent cannot be asked, while it is silent. */
  #loss = new Error(ABSENT);
  #down: string[] | undefined;
  #warnings: Problem[] = [];
  #unpinned: Pin[] = [];
  #listener: SwitchListener | undefined;

  constructor(
    private readonly device: Device,
    private readonly term: { readonly epoch: number },
    private readonly send: (message: ToSwitch) => void,
  ) {}

  async apply(state: SwitchState): Promise<string[]> {
    const { driver, queues, reservedQueues, reservedWeight, replaceQdisc, forwardsInSoftware } = this.device;
    const device = { driver, queues, reservedQueues, reservedWeight, replaceQdisc, forwardsInSoftware };
    const reply = await this.#ask((generation) => ({ type: 'apply', generation, device, state }));
    this.#warnings = reply.warnings ?? [];
    this.#unpinned = reply.unpinned ?? [];
    return reply.changed ?? [];
  }

  /** For a switch that leaves the fabric. Nobody will be listening for the answer. */
  release(state: SwitchState): void {
    this.apply({ ...state, isReleased: true }).catch(() => undefined);
  }

  async measure(): Promise<PortMeasure[]> {
    return (await this.#ask((generation) => ({ type: 'measure', generation }))).measures ?? [];
  }

  preview(): Promise<string[]> {
    return Promise.reject(new Error('it is remote; run "qshare switch-agent --dry-run" there'));
  }

  remove(): Promise<void> {
    return Promise.reject(new Error('it is remote; run "qshare switch-agent --uninstall" there'));
  }

  warnings(): Problem[] {
    return this.#warnings;
  }

  unpinned(): Pin[] {
    return this.#unpinned;
  }

  watch(listener: SwitchListener): () => void {
    this.#listener = listener;
    return () => {
      this.#listener = undefined;
      this.#lose(new Error('the allocator has stopped'));
    };
  }

  /** `message` is undefined when the agent has just connected, and so has lost whatever it was asked. */
  hear(message: FromSwitch | OtherRevision | undefined): void {
    if (!this.#listener) return;
    if (message instanceof OtherRevision) {
      this.#lose(message);
      return this.#listener(undefined);
    }
    if (!message) this.#lose(new Error('its switch agent has reconnected'));
    const returned = !this.#silence;
    const before = this.#down;
    clearTimeout(this.#silence);
    this.#silence = setTimeout(() => {
      this.#lose(new Error(ABSENT));
      this.#listener?.(undefined);
    }, SILENT_MS);
    if (message?.type === 'heartbeat') {
      this.#down = message.down;
      for (const { askedMs, settle } of this.#waiting.values()) {
        if (!message.busy && performance.now() - askedMs > HEARTBEAT_MS)
          settle(new Error('a message to its switch agent was lost'));
      }
    } else if (message?.generation.epoch === this.term.epoch) {
      this.#waiting.get(message.generation.serial)?.settle(message);
    }
    if (returned || !isDeepStrictEqual(before, this.#down)) this.#listener(this.#down);
  }

  #lose(reason: Error): void {
    this.#loss = reason;
    clearTimeout(this.#silence);
    this.#silence = this.#down = undefined;
    for (const { settle } of this.#waiting.values()) settle(reason);
  }

  #ask(request: (generation: Generation) => ToSwitch): Promise<Reply> {
    if (!this.#silence) return Promise.reject(this.#loss);
    const serial = ++this.#serial;
    return new Promise((resolve, reject) => {
      const settle = (reply: Reply | Error) => {
        clearTimeout(timer);
        this.#waiting.delete(serial);
        if (reply instanceof Error) reject(reply);
        else if (reply.error === undefined) resolve(reply);
        else reject(new Error(reply.error));
      };
      const timer = setTimeout(() => settle(new Error(`it has not answered in ${REPLY_MS / 1000} s`)), REPLY_MS);
      this.#waiting.set(serial, { askedMs: performance.now(), settle });
      this.send(request({ epoch: this.term.epoch, serial }));
    });
  }
}
