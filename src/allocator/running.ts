/** The control loop of the fabric as it now is. A reload does in one process what a restart does in two. */
import type { Fabric, Switch } from '../model/fabric.js';
import type { SwitchDriver } from '../switches/driver.js';
import { Serial } from '../system/serial.js';
import { Admissions } from './admissions.js';
import { Control } from './control.js';
import { impactOf, type Impact } from './maintenance.js';
import type { Wiring } from './peers.js';
import type { Store } from './store.js';

export class Running {
  admissions: Admissions;
  readonly #writes = new Map<string, Serial>();

  /** Only reads the store, until `start`. */
  constructor(
    fabric: Fabric,
    store: Store,
    private readonly timing: Control['timing'],
    private readonly wiring: Wiring,
    private readonly readFabric: () => Promise<Fabric>,
  ) {
    this.admissions = this.#load(fabric, store, false);
  }

  get control(): Control {
    return this.admissions.control;
  }

  start(): void {
    this.admissions.claim();
    this.control.start();
  }

  /** If it throws, the old fabric carries on. */
  async reload(force: boolean): Promise<Impact> {
    const fabric = await this.readFabric();
    const next = this.#load(fabric, this.control.store.reread(), force);
    next.claim();
    this.control.stop();
    this.admissions = next;
    this.control.start();
    return impactOf(next, next.refitted);
  }

  #load(fabric: Fabric, store: Store, force: boolean): Admissions {
    const wiring = { ...this.wiring, driverOf: (device: Switch) => this.#driverOf(fabric, device) };
    return new Admissions(new Control(fabric, this.timing, store, wiring), this.wiring.log, force);
  }

  /** A write for the old fabric must not land on a switch after one for the new. */
  #driverOf(fabric: Fabric, device: Switch): SwitchDriver {
    const driver = this.wiring.driverOf(device);
    const writes = this.#writes.get(device.name) ?? new Serial();
    this.#writes.set(device.name, writes);
    return {
      apply: (state) => writes.run(() => (this.control.fabric === fabric ? driver.apply(state) : Promise.resolve([]))),
      remove: () => driver.remove(),
    };
  }
}
