/**
 * switches/linux/ gives each port an HTB qdisc.
 *
 * A Linux machine as a switch. It runs tc, so that the allocator needs no addon and can enter a namespace.
 */
import { throwAny, type Device, type PortMeasure, type SwitchDriver, type SwitchState } from '../driver.js';
import { batch, listJson } from '../iproute.js';
import { change, createCommands, deleteCommand, EMPTY_LAYOUT } from './commands.js';
import { layoutOf } from './layout.js';
import { listCommands, parseListing, type FoundPort } from './listing.js';
import { QueueMeter } from './meter.js';
import { Scrubber } from './scrubber.js';

export class LinuxDriver implements SwitchDriver {
  /** What the last write left, if it went well. */
  #written: { state: SwitchState; ports: Map<string, FoundPort> } | undefined;
  #isSoftware = false;
  readonly #meter: QueueMeter;
  readonly #scrubber: Scrubber;

  constructor(private readonly device: Device) {
    this.#meter = new QueueMeter(device);
    this.#scrubber = new Scrubber(device);
  }

  async apply(state: SwitchState): Promise<string[]> {
    await this.#refuseAsic();
    const queued = await this.#applyQueues(state);
    return [...new Set([...queued, ...(await this.#scrubber.apply(state))])];
  }

  /** A new state is written without reading first, which halves a rebinding's wait. The same state again is checked. */
  async #applyQueues(state: SwitchState): Promise<string[]> {
    const written = this.#written;
    this.#written = undefined;
    const changed =
      written && written.state !== state && (await this.#write(state, written.ports, []).catch(() => undefined));
    if (changed && changed.length) return changed;
    const problems: string[] = [];
    return this.#write(state, await this.#read(problems), problems);
  }

  async preview(state: SwitchState): Promise<string[]> {
    await this.#refuseAsic();
    const problems: string[] = [];
    const changes = this.#changes(state, await this.#read(problems), problems);
    throwAny(problems);
    return [
      ...changes.flatMap(({ commands }) => commands.map((command) => `tc ${command}`)),
      ...(await this.#scrubber.preview(state)).map((command) => `nft ${command}`),
    ];
  }

  async remove(): Promise<void> {
    this.#written = undefined;
    const found = await this.#read([]); // a port that is gone needs nothing removed
    const problems: string[] = [];
    const commands = [...found].filter(([, { layout }]) => layout).map(([name]) => deleteCommand(name));
    await batch(this.device, 'tc', commands, problems);
    await this.#scrubber.remove();
    throwAny(problems);
  }

  measure(state: SwitchState): Promise<PortMeasure[]> {
    return this.#meter.measure(state);
  }

  #changes(state: SwitchState, found: Map<string, FoundPort>, problems: string[]) {
    return state.ports.map((port) => {
      const { name } = port;
      const { foreign, layout, sound } = found.get(name) ?? {};
      const wanted = layoutOf(port, this.device.queues, state);
      if (layout && sound) return { name, ...change(name, layout, wanted) };
      if (foreign && !this.device.replaceQdisc) {
        problems.push(
          `${name} has a ${foreign} qdisc that QShare did not make; remove it, or set replaceQdisc on the switch`,
        );
        return { name, commands: [], result: EMPTY_LAYOUT };
      }
      const clear = layout ? [deleteCommand(name)] : [];
      const { commands, result } = change(name, EMPTY_LAYOUT, wanted);
      return { name, commands: [...clear, ...createCommands(name), ...commands], result };
    });
  }

  /** A port that fails does not keep the others from being written. */
  async #write(state: SwitchState, found: Map<string, FoundPort>, problems: string[]): Promise<string[]> {
    const changes = this.#changes(state, found, problems);
    const commands = changes.flatMap(({ commands }) => commands);
    await batch(this.device, 'tc', commands, problems);
    throwAny(problems);
    this.#written = {
      state,
      ports: new Map(changes.map(({ name, result }) => [name, { layout: result, sound: true }])),
    };
    return changes.filter(({ commands }) => commands.length).map(({ name }) => name);
  }

  /** Ports that have one switch id are those of an ASIC, whose packets never meet a qdisc. It is asked once. */
  async #refuseAsic(): Promise<void> {
    if (this.#isSoftware || this.device.forwardsInSoftware) return;
    const names = new Set(this.device.ports.map(({ name }) => name));
    const links = await listJson<{ ifname: string; phys_switch_id?: string }>(this.device, 'ip', 'link show', [
      '-details',
    ]);
    const ports = links.filter(({ ifname, phys_switch_id: id }) => id && names.has(ifname));
    const joined = ports.filter((port) =>
      ports.some((other) => other !== port && other.phys_switch_id === port.phys_switch_id),
    );
    this.#isSoftware = !joined.length;
    if (this.#isSoftware) return;
    const [one, other] = joined.map(({ ifname }) => ifname);
    throw new Error(
      `an ASIC forwards between ${[one, other].join(' and ')}, and would ignore the queues that this driver makes; ` +
        'give the switch driver: static, and configure it with "qshare fabric config --format switchdev", or with nvue on Cumulus. ' +
        "If they are only a NIC's ports, and the kernel forwards, set forwardsInSoftware: true",
    );
  }

  async #read(problems: string[]): Promise<Map<string, FoundPort>> {
    const ports = this.device.ports.map(({ name }) => name);
    const output = await batch(this.device, 'tc', listCommands(ports), problems, ['-details']);
    if (!output) throwAny(problems);
    return parseListing(ports, output);
  }
}
