/** The control loop of the fabric as it now is. A reload does in one process what a restart does in two. */
import { messageOf, Unavailable } from '../../model/errors.js';
import { renamesOf } from '../../model/fabric-checks.js';
import { findHostOrGateway, type Fabric, type Switch } from '../../model/fabric.js';
import { atOnce, type Work } from '../../model/work.js';
import type { Impact } from '../../protocol/api/answers.js';
import type { ToAgent, ToAllocator } from '../../protocol/messages.js';
import { OtherRevision } from '../../protocol/revision.js';
import type { ToSwitch } from '../../protocol/switch-messages.js';
import type { SwitchDriver } from '../../switches/driver.js';
import { droppedPartOf } from '../../switches/release.js';
import { RemoteDriver } from '../../switches/remote.js';
import { Serial } from '../../system/serial.js';
import { History } from '../observe/history.js';
import { Monitor } from '../observe/monitor.js';
import type { View } from '../observe/view.js';
import type { Wiring } from '../peers/peers.js';
import type { Store } from '../store/store.js';
import { Admissions } from '../tenants/admissions.js';
import { Follower } from '../tenants/following/follower.js';
import { impactOf } from '../tenants/maintenance.js';
import { Verifier } from '../verify/verifier.js';
import { Control } from './control.js';
import { followFailures } from './link-failures.js';
import { Succession } from './succession.js';

export interface Surroundings extends Omit<Wiring, 'send' | 'driverOf'> {
  send: (name: string, message: ToAgent | ToSwitch) => void;
  /** For a switch that is not remote. */
  driverOf: (device: Switch) => SwitchDriver;
  readFabric: () => Promise<Fabric>;
}

/** That of the last state that the sender has taken. */
function epochIn(message: ToAllocator): number | undefined {
  if (message.type === 'report') return message.generation?.epoch;
  return message.type === 'heartbeat' ? message.epoch : undefined;
}

export class Running {
  admissions: Admissions;
  follower: Follower | undefined;
  readonly monitor: Monitor;
  readonly history: History;
  readonly verifier: Verifier;
  readonly #writes = new Map<string, Serial>();
  readonly #remotes = new WeakMap<Switch, RemoteDriver>();
  readonly #reloads = new Serial();
  readonly #succession: Succession;
  #stopFollowing: (() => void) | undefined;

  /** Only reads the store, until `start`. */
  constructor(
    fabric: Fabric,
    store: Store,
    private readonly timing: Control['timing'],
    private readonly around: Surroundings,
  ) {
    this.monitor = new Monitor(around.log);
    this.#succession = new Succession(around.log);
    this.verifier = new Verifier(around.send);
    this.admissions = atOnce(this.#loading(fabric, store, false));
    this.history = new History(() => this.view, store.contents.histories);
  }

  get control(): Control {
    return this.admissions.control;
  }

  get view(): View {
    return { control: this.control, monitor: this.monitor, follower: this.follower };
  }

  start(): void {
    this.admissions.claim();
    this.#run();
  }

  stop(): void {
    this.admissions.longChanges.finish();
    this.control.stop();
    this.follower?.stop();
    this.#stopFollowing?.();
    this.#stopFollowing = undefined;
  }

  /** For work that has let others run since it began. */
  checkCurrent(admissions: Admissions): void {
    if (admissions !== this.admissions || !this.#stopFollowing)
      throw new Unavailable('the allocator has reloaded, or stopped leading, and has changed nothing; try again');
  }

  /** If it throws, the old fabric carries on. */
  reload(force: boolean): Promise<Impact> {
    return this.#reloads.run(async () => {
      const fabric = await this.around.readFabric();
      const { longChanges } = this.admissions;
      this.#checkLeading();
      let next = await longChanges.run(this.#reloading(fabric, force));
      this.#checkLeading();
      longChanges.finish();
      // A change that could not wait, such as a repair, has been stored since.
      if (!next.control.store.agreesWith(this.control.store)) next = atOnce(this.#reloading(fabric, force));
      next.claim();
      this.#giveBack(fabric);
      this.stop();
      this.admissions = next;
      this.#run();
      return impactOf(next, next.refitted);
    });
  }

  /** `message` is undefined when the peer has just connected. */
  hear(name: string, message: ToAllocator | OtherRevision | undefined): void {
    const { fabric, peers } = this.control;
    const device = fabric.switches.get(name);
    const remote = device && this.#remotes.get(device);
    if (!message) this.control.reviewKeys();
    if (!message || message instanceof OtherRevision) return remote ? remote.hear(message) : peers.hear(name, message);
    const epoch = epochIn(message);
    if (epoch !== undefined && (remote ?? findHostOrGateway(fabric, name)))
      this.#succession.hear(this.control, name, epoch);
    if (message.type === 'outcome') this.verifier.hear(name, message.id, message.outcome);
    else if (message.type === 'report') peers.hear(name, message);
    else if (message.type === 'busy') this.control.hearBusy(name, message.tenants);
    else remote?.hear(message);
  }

  #run(): void {
    this.#stopFollowing = followFailures(this.admissions, this.around.log);
    this.follower = new Follower(this.admissions, this.around.log);
    this.follower.start();
    this.monitor.attach(this.control);
    this.history.attach(this.control);
    this.control.start();
  }

  #checkLeading(): void {
    if (!this.#stopFollowing) throw new Error('the allocator has stopped leading');
  }

  *#reloading(fabric: Fabric, force: boolean): Work<Admissions> {
    return yield* this.#loading(fabric, yield* this.control.store.rereading(), force);
  }

  *#loading(fabric: Fabric, store: Store, force: boolean): Work<Admissions> {
    store.followRenames(fabric);
    const wiring = {
      ...this.around,
      driverOf: (device: Switch) => this.#driverOf(fabric, device, store),
    };
    yield;
    return yield* Admissions.loading(new Control(fabric, this.timing, store, wiring), this.around.log, force);
  }

  /** Takes QShare off the switches and ports that `next` no longer has it write to. */
  #giveBack(next: Fabric): void {
    const { fabric, peers } = this.control;
    const renames = renamesOf(next.spec);
    for (const before of fabric.switches.values()) {
      const after = next.switches.get(renames.get(before.name) ?? before.name);
      const dropped = droppedPartOf(before, after);
      const { state } = peers.switch(before);
      // A switch agent that is still given orders sees for itself what they leave out.
      if (!dropped || !state || (before.remote && after?.remote)) continue;
      const remote = this.#remotes.get(before);
      if (remote) {
        remote.release(state);
        continue;
      }
      this.#writesTo(after ?? before)
        .run(() => this.around.driverOf(dropped).remove())
        .catch((error: unknown) =>
          this.around.log.warn(`${before.name} keeps queues that have left the fabric: ${messageOf(error)}`),
        );
    }
  }

  #writesTo({ name }: Switch): Serial {
    const writes = this.#writes.get(name) ?? new Serial();
    this.#writes.set(name, writes);
    return writes;
  }

  /** A write for the old fabric must not land on a switch after one for the new. A switch agent goes by the epoch. */
  #driverOf(fabric: Fabric, device: Switch, store: Store): SwitchDriver {
    if (device.remote) {
      const remote = new RemoteDriver(device, store, (message) => this.around.send(device.name, message));
      this.#remotes.set(device, remote);
      return remote;
    }
    const driver = this.around.driverOf(device);
    const writes = this.#writesTo(device);
    return {
      apply: (state) => writes.run(() => (this.control.fabric === fabric ? driver.apply(state) : Promise.resolve([]))),
      preview: driver.preview.bind(driver),
      remove: driver.remove.bind(driver),
      warnings: driver.warnings?.bind(driver),
      unpinned: driver.unpinned?.bind(driver),
      watch: driver.watch?.bind(driver),
      measure: driver.measure?.bind(driver),
    };
  }
}
