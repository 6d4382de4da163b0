/**
 * switches/ovs/ puts the Linux driver's queues under Open vSwitch.
 *
 * An Open vSwitch bridge on the kernel datapath. Its ports are Linux devices, and get the Linux driver's queues.
 */
import { messageOf } from '../../model/errors.js';
import type { Problem } from '../../protocol/problems/problem.js';
import { OvsQos } from '../../system/ovs-qos.js';
import { throwAny, type Device, type SwitchState } from '../driver.js';
import { placeFlags } from '../iproute.js';
import { LinuxDriver } from '../linux/driver.js';

export class OvsDriver extends LinuxDriver {
  readonly #qos: OvsQos;
  #checked: SwitchState | undefined;
  #warnings: string[] = [];

  constructor(private readonly bridge: Device) {
    super(bridge);
    this.#qos = new OvsQos(bridge.ovsdb);
  }

  /** The queues work while the database is away, so that is only a warning. */
  override async apply(state: SwitchState): Promise<string[]> {
    placeFlags(this.bridge);
    let changedPorts: string[] = [];
    if (!this.#checked || this.#checked === state) {
      const problems: string[] = [];
      try {
        const changes = await this.#qosChanges(problems);
        await this.#qos.write([...changes.values()].flat());
        changedPorts = [...changes.keys()];
      } catch (error) {
        problems.push(messageOf(error));
      }
      this.#warnings = problems.slice(0, 5);
    }
    this.#checked = state;
    return [...new Set([...changedPorts, ...(await super.apply(state))])];
  }

  override async preview(state: SwitchState): Promise<string[]> {
    const queues = await super.preview(state);
    const problems: string[] = [];
    const words = [...(await this.#qosChanges(problems)).values()].flat();
    throwAny(problems);
    return [...(words.length ? [`ovs-vsctl ${words.join(' ')}`] : []), ...queues];
  }

  override async remove(): Promise<void> {
    this.#checked = undefined;
    this.#warnings = [];
    await super.remove();
    await this.#qos.release(this.bridge.ports.map(({ name }) => name));
  }

  warnings(): Problem[] {
    return this.#warnings.map((message) => ({ code: 'switch-warning', message }));
  }

  #qosChanges(problems: string[]): Promise<Map<string, string[]>> {
    const { ports, replaceQdisc } = this.bridge;
    return this.#qos.claims(
      ports.map(({ name }) => name),
      replaceQdisc,
      problems,
    );
  }
}
