/** The switches' drivers, through reloads. A write for the old fabric must not land on a switch after one for the new. */
import { messageOf } from '../../model/errors.js';
import { renamesOf } from '../../model/fabric-checks.js';
import type { Fabric, Switch } from '../../model/fabric.js';
import type { ToSwitch } from '../../protocol/switch-messages.js';
import type { SwitchDriver } from '../../switches/driver.js';
import { droppedPartOf } from '../../switches/release.js';
import { RemoteDriver } from '../../switches/remote.js';
import { Serial } from '../../system/serial.js';
import type { Peers, Wiring } from './peers.js';

export class Drivers {
  readonly #writes = new Map<string, Serial>();
  readonly #remotes = new WeakMap<Switch, RemoteDriver>();
  /** The switches of the fabrics that reloads have replaced. */
  readonly #replaced = new WeakSet<Switch>();

  constructor(
    private readonly around: Pick<Wiring, 'driverOf' | 'log'> & { send: (name: string, message: ToSwitch) => void },
  ) {}

  /** A switch agent orders the writes for itself, by the epoch. */
  open(device: Switch, term: { readonly epoch: number }): SwitchDriver {
    if (device.remote) {
      const remote = new RemoteDriver(device, term, (message) => this.around.send(device.name, message));
      this.#remotes.set(device, remote);
      return remote;
    }
    const driver = this.around.driverOf(device);
    const writes = this.#writesTo(device);
    return {
      apply: (state) => writes.run(() => (this.#replaced.has(device) ? Promise.resolve([]) : driver.apply(state))),
      preview: driver.preview.bind(driver),
      remove: driver.remove.bind(driver),
      warnings: driver.warnings?.bind(driver),
      unpinned: driver.unpinned?.bind(driver),
      watch: driver.watch?.bind(driver),
      measure: driver.measure?.bind(driver),
    };
  }

  remoteOf(device: Switch | undefined): RemoteDriver | undefined {
    return device && this.#remotes.get(device);
  }

  /** Takes QShare off the switches and ports that `next` no longer has it write to. */
  handOver({ fabric, peers }: { fabric: Fabric; peers: Peers }, next: Fabric): void {
    const renames = renamesOf(next.spec);
    for (const before of fabric.switches.values()) {
      this.#replaced.add(before);
      const after = next.switches.get(renames.get(before.name) ?? before.name);
      const dropped = droppedPartOf(before, after);
      const { state } = peers.switch(before);
      // A switch agent that is still given orders sees for itself what they leave out.
      if (!dropped || !state || (before.remote && after?.remote)) continue;
      const warn = (error: unknown) =>
        this.around.log.warn(`${before.name} keeps queues that have left the fabric: ${messageOf(error)}`);
      const remove = () => this.around.driverOf(dropped).remove();
      if (before.remote) this.remoteOf(before)?.release(state);
      else
        this.#writesTo(after ?? before)
          .run(remove)
          .catch(warn);
    }
  }

  #writesTo({ name }: Switch): Serial {
    const writes = this.#writes.get(name) ?? new Serial();
    this.#writes.set(name, writes);
    return writes;
  }
}
