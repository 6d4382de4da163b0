/** The allocator while it leads: its parts, and who hears of what. A reload does in one process what a restart does in two. */
import { findHostOrGateway, type Fabric, type Switch } from '../../model/fabric.js';
import type { Impact } from '../../protocol/api/answers.js';
import type { ToAgent, ToAllocator } from '../../protocol/messages.js';
import { OtherRevision } from '../../protocol/revision.js';
import type { ToSwitch } from '../../protocol/switch-messages.js';
import { Serial } from '../../system/serial.js';
import { inSlices, onEachInterval } from '../../system/time.js';
import { History } from '../observe/history.js';
import { Monitor } from '../observe/monitor.js';
import type { View } from '../observe/view.js';
import { Drivers } from '../peers/drivers.js';
import type { Wiring } from '../peers/peers.js';
import type { Store } from '../store/store.js';
import { Admissions, impactOf } from '../tenants/admissions.js';
import { Follower } from '../tenants/following/follower.js';
import { Repairs } from '../tenants/repairs.js';
import { restore, type Restored } from '../tenants/restore.js';
import { Verifier } from '../verify/verifier.js';
import { Control } from './control.js';
import type { Timing } from './situation.js';
import { Succession } from './succession.js';

/** `driverOf` is for a switch that is not remote. */
export interface Surroundings extends Omit<Wiring, 'send'> {
  send: (name: string, message: ToAgent | ToSwitch) => void;
  readFabric: () => Promise<Fabric>;
}

/** The parts that a reload replaces. */
interface Parts {
  admissions: Admissions;
  follower: Follower;
  repairs: Repairs;
}

/** That of the last state that the sender has taken. */
function epochIn(message: ToAllocator): number | undefined {
  if (message.type === 'report') return message.generation?.epoch;
  return message.type === 'heartbeat' ? message.epoch : undefined;
}

export class Running {
  readonly monitor: Monitor;
  readonly history: History;
  readonly verifier: Verifier;
  readonly #drivers: Drivers;
  readonly #succession: Succession;
  readonly #reloads = new Serial();
  #parts: Parts;
  #stopTicking: (() => void) | undefined;

  private constructor(
    restored: Restored,
    store: Store,
    private readonly timing: Timing,
    private readonly around: Surroundings,
  ) {
    this.monitor = new Monitor(() => this.control.situation, around.log);
    this.history = new History(() => this.view, store.contents.histories);
    this.verifier = new Verifier(around.send);
    this.#drivers = new Drivers(around);
    this.#succession = new Succession(around.log);
    this.#parts = this.#assemble(restored, store);
  }

  /** Only reads the store, until `start`. */
  static async load(fabric: Fabric, store: Store, timing: Timing, around: Surroundings): Promise<Running> {
    return new Running(await inSlices(restore(fabric, store, false)), store, timing, around);
  }

  get admissions(): Admissions {
    return this.#parts.admissions;
  }

  get control(): Control {
    return this.admissions.control;
  }

  get view(): View {
    const { situation, lending, problems } = this.control;
    return { ...situation, scores: lending.scores, problems, monitor: this.monitor, follower: this.#parts.follower };
  }

  async start(): Promise<void> {
    await this.admissions.claim();
    await this.#run();
  }

  /** Resolves when nothing more will be written. */
  stop(): Promise<void> {
    this.#stopTicking?.();
    this.#parts.follower.stop();
    this.#parts.repairs.stop();
    return this.control.stop();
  }

  /** If it fails, the old fabric carries on. */
  reload(force: boolean): Promise<Impact> {
    return this.#reloads.run(async () => {
      const fabric = await this.around.readFabric();
      const { control } = this;
      return control.writer.run(async (turn) => {
        const store = await turn.store.reopen();
        const restored = await inSlices(restore(fabric, store, force), () => control.writer.checkOpen());
        const next = this.#assemble(restored, store);
        await next.admissions.claim();
        control.writer.checkOpen();
        this.#drivers.handOver(control, fabric);
        void this.stop();
        this.#parts = next;
        await this.#run();
        return impactOf(restored.snapshot, restored.refitted);
      });
    });
  }

  /** `message` is undefined when the peer has just connected. */
  hear(name: string, message: ToAllocator | OtherRevision | undefined): void {
    const { control } = this;
    const remote = this.#drivers.remoteOf(control.fabric.switches.get(name));
    if (!message) control.reviewKeys();
    if (!message || message instanceof OtherRevision)
      return remote ? remote.hear(message) : void control.peers.hear(name, message);
    const epoch = epochIn(message);
    const isKnown = (remote ?? findHostOrGateway(control.fabric, name)) !== undefined;
    if (epoch !== undefined && isKnown) this.#succession.hear(control, name, epoch);
    if (message.type === 'outcome') this.verifier.hear(name, message.id, message.outcome);
    else if (message.type === 'busy') control.hearBusy(name, message.tenants);
    else if (message.type === 'report') {
      this.#parts.follower.followSoon(control.hearReport(name, message));
      if (isKnown) this.monitor.hear(message);
    } else remote?.hear(message);
  }

  #assemble(restored: Restored, store: Store): Parts {
    const { log } = this.around;
    const wiring = { ...this.around, driverOf: (device: Switch) => this.#drivers.open(device, store) };
    const control: Control = new Control(restored.snapshot, store, this.timing, wiring, {
      log,
      onPorts: (device, down) => repairs.hearPorts(device, down),
      onFreed: () => repairs.reviewDegraded(),
      onStep: (step) => this.monitor.note(step),
      takeRecords: () => this.history.takeRecords(() => control.wake()),
    });
    const admissions: Admissions = new Admissions(control, restored, store.contents.requests, log, (draft) => {
      this.history.follow(draft.changes.values());
      follower.hearChange(draft);
    });
    const follower = new Follower(admissions, log);
    const repairs = new Repairs(admissions, log);
    return { admissions, follower, repairs };
  }

  #run(): Promise<void> {
    const { control } = this;
    const { follower, repairs } = this.#parts;
    const { intervalMs } = this.timing;
    this.#stopTicking = onEachInterval(intervalMs, Math.min(500, intervalMs / 4), () => {
      control.beginInterval();
      repairs.reviewLinks();
      follower.review();
      void this.monitor.look();
      void this.history.look().then(() => control.wake());
    });
    this.monitor.forgetSwitches();
    this.history.begin();
    follower.start();
    return control.start();
  }
}
