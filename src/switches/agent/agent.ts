/**
 * switches/agent/ is the daemon on a switch.
 *
 * Runs a switch's driver on the switch itself. It keeps the last order in force with the allocator away, and after a
 * reboot.
 */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../model/errors.js';
import { DEPOSED, supersedes } from '../../protocol/generation.js';
import { messagesOf } from '../../protocol/problems/problem.js';
import { HEARTBEAT_MS, toSwitchSchema, type Order, type Reply, type ToSwitch } from '../../protocol/switch-messages.js';
import type { AgentChannel } from '../../protocol/transport.js';
import { logNewProblems, type Logger } from '../../system/log.js';
import { Serial } from '../../system/serial.js';
import type { SwitchDriver } from '../driver.js';
import { openDriver } from '../open.js';
import { droppedPartOf } from '../release.js';
import { deviceOf, recallOrder, rememberOrder, type Site } from './site.js';

/** The allocator checks the switch at each interval. Without it, the agent does. */
const REPAIR_MS = 5000;

/** Lasts until an order changes the switch's driver, its ports or whether it has pins. */
interface OpenSwitch {
  driver: SwitchDriver;
  stopWatching?: (() => void) | undefined;
  /** The ports with no carrier, if that is known. */
  down?: string[] | undefined;
}

export class SwitchAgent {
  readonly #jobs = new Serial();
  #order: Order | undefined;
  #isStored = true;
  #switch: OpenSwitch | undefined;
  #problems: string[] = [];
  #appliedMs = -Infinity;
  #requestsInHand = 0;
  #isRepairQueued = false;
  readonly #timer: NodeJS.Timeout;

  constructor(
    private readonly site: Site,
    private readonly channel: AgentChannel,
    private readonly log: Logger,
  ) {
    const order = recallOrder(site);
    if (order) this.#adopt(order);
    this.#repair();
    this.#timer = setInterval(() => {
      this.#beat();
      if (performance.now() - this.#appliedMs > REPAIR_MS) this.#repair();
    }, HEARTBEAT_MS);
    channel.listen(toSwitchSchema, (message) => this.#hear(message));
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    this.channel.close();
    await this.#jobs.run(() => Promise.resolve(this.#switch?.stopWatching?.()));
  }

  #beat(): void {
    const epoch = this.#order?.generation.epoch;
    this.channel.send({ type: 'heartbeat', busy: this.#requestsInHand > 0, epoch, down: this.#switch?.down });
  }

  #hear(message: ToSwitch): void {
    if (message.type === 'refusal') return this.log.error(`the allocator says: ${message.reason}`);
    const answering = message.type === 'apply' ? this.#jobs.run(() => this.#obey(message)) : this.#measure();
    this.#requestsInHand++;
    void answering
      .finally(() => this.#requestsInHand--)
      .catch((error: unknown) => ({ error: messageOf(error).slice(0, 1000) }))
      .then((result) => this.channel.send({ type: 'reply', generation: message.generation, ...result }));
  }

  async #measure(): Promise<Pick<Reply, 'measures'>> {
    return { measures: this.#order && (await this.#switch?.driver.measure?.(this.#order.state)) };
  }

  /** Stored first, so that a restart never brings back an older state. */
  async #obey({ generation, device, state }: Order): Promise<Pick<Reply, 'changed' | 'warnings' | 'unpinned'>> {
    const old = this.#order;
    if (!supersedes(generation, old?.generation)) {
      if (generation.epoch === old?.generation.epoch) throw new Error('an order came late, or twice');
      this.log.warn(DEPOSED);
      throw new Error(DEPOSED);
    }
    const same = old && isDeepStrictEqual([old.device, old.state], [device, state]);
    // Drivers know by its identity that a state is the same again, and is to be checked.
    const order = { generation, device, state: same ? old.state : state };
    const dropped = old && droppedPartOf(deviceOf(this.site, old), deviceOf(this.site, order));
    if (dropped) {
      await openDriver(dropped, this.site.stateDir)
        .remove()
        .catch((error: unknown) =>
          this.log.warn(`a port that has left the fabric keeps its queues: ${messageOf(error)}`),
        );
    }
    try {
      if (!same || old.generation.epoch !== generation.epoch || !this.#isStored) rememberOrder(this.site, order);
      this.#isStored = true;
    } catch (error) {
      if (!state.isReleased) throw error;
      // A full disk must not keep QShare on the switch. The order stays unconfirmed, and so is sent again.
      this.#isStored = false;
      this.#adopt(order);
      await this.#apply();
      throw error;
    }
    this.#adopt(order);
    const changed = await this.#apply();
    return {
      changed,
      warnings: this.#switch?.driver
        .warnings?.()
        .map(({ code, message }) => ({ code, message: message.slice(0, 1000) })),
      unpinned: this.#switch?.driver.unpinned?.(),
    };
  }

  #adopt(order: Order): void {
    const shapeOf = (each: Order | undefined) => each && [deviceOf(this.site, each), Boolean(each.state.pins)];
    const isNew = !isDeepStrictEqual(shapeOf(this.#order), shapeOf(order));
    this.#order = order;
    if (!isNew) return;
    this.#switch?.stopWatching?.();
    const opened: OpenSwitch = { driver: openDriver(deviceOf(this.site, order), this.site.stateDir) };
    this.#switch = opened;
    if (!order.state.pins) return;
    opened.stopWatching = opened.driver.watch?.((down) => {
      opened.down = down;
      this.#beat();
      this.#repair();
    });
  }

  #repair(): void {
    if (this.#isRepairQueued) return;
    this.#isRepairQueued = true;
    void this.#jobs.run(async () => {
      this.#isRepairQueued = false;
      const ports = await this.#apply().catch(() => []);
      if (ports.length) this.log.warn(`repaired ${ports.join(', ')}`);
    });
  }

  async #apply(): Promise<string[]> {
    this.#appliedMs = performance.now();
    try {
      const changed = this.#order && (await this.#switch?.driver.apply(this.#order.state));
      this.#problems = logNewProblems(this.log, this.#problems, messagesOf(this.#switch?.driver.warnings?.() ?? []));
      return changed ?? [];
    } catch (error) {
      this.#problems = logNewProblems(this.log, this.#problems, [messageOf(error)]);
      throw error;
    }
  }
}
