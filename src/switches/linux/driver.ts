/** A Linux machine as a switch. It runs tc, so that the allocator needs no addon and can enter a namespace. */
import type { Switch } from '../../model/fabric.js';
import { attempt } from '../../system/programs.js';
import type { SwitchDriver, SwitchState } from '../driver.js';
import { change, createCommands, deleteCommand } from './commands.js';
import { layoutOf, type FoundLayout } from './layout.js';
import { listCommands, parseListing, type FoundPort } from './listing.js';

const TIMEOUT_MS = 20_000;
const EMPTY: FoundLayout = { classes: new Map(), fifos: new Map(), filters: new Map(), nodes: new Map() };

function throwAny(problems: string[]): void {
  if (problems.length) throw new Error([...new Set(problems)].slice(0, 5).join('; '));
}

export class LinuxDriver implements SwitchDriver {
  /** What the last write left, if it went well. */
  #written: { state: SwitchState; ports: Map<string, FoundPort> } | undefined;

  constructor(private readonly device: Switch) {}

  /** A new state is written without reading first, which halves a rebinding's wait. The same state again is checked. */
  async apply(state: SwitchState): Promise<string[]> {
    const written = this.#written;
    this.#written = undefined;
    const changed =
      written && written.state !== state && (await this.#write(state, written.ports, []).catch(() => undefined));
    if (changed && changed.length) return changed;
    const problems: string[] = [];
    return this.#write(state, await this.#read(problems), problems);
  }

  /** A port that fails does not keep the others from being written. */
  async #write(state: SwitchState, found: Map<string, FoundPort>, problems: string[]): Promise<string[]> {
    const { ports, dscpPool } = state;
    const changes = ports.map((port) => {
      const { name } = port;
      const { foreign, layout, sound } = found.get(name) ?? {};
      const wanted = layoutOf(port, this.device.queues, dscpPool);
      if (layout && sound) return { name, ...change(name, layout, wanted) };
      if (foreign && !this.device.replaceQdisc) {
        problems.push(
          `${name} has a ${foreign} qdisc that QShare did not make; remove it, or set replaceQdisc on the switch`,
        );
        return { name, commands: [], result: EMPTY };
      }
      const clear = layout ? [deleteCommand(name)] : [];
      const { commands, result } = change(name, EMPTY, wanted);
      return { name, commands: [...clear, ...createCommands(name), ...commands], result };
    });
    await this.#tc(
      changes.flatMap(({ commands }) => commands),
      problems,
    );
    throwAny(problems);
    this.#written = {
      state,
      ports: new Map(changes.map(({ name, result }) => [name, { layout: result, sound: true }])),
    };
    return changes.filter(({ commands }) => commands.length).map(({ name }) => name);
  }

  async remove(): Promise<void> {
    this.#written = undefined;
    const found = await this.#read([]); // a port that is gone needs nothing removed
    const problems: string[] = [];
    await this.#tc(
      [...found].filter(([, { layout }]) => layout).map(([name]) => deleteCommand(name)),
      problems,
    );
    throwAny(problems);
  }

  async #read(problems: string[]): Promise<Map<string, FoundPort>> {
    const ports = this.device.ports.map(({ name }) => name);
    const output = await this.#tc(listCommands(ports), problems);
    if (!output) throwAny(problems);
    return parseListing(ports, output);
  }

  /** Port names are safe in a batch: the fabric's schema allows no space, quote or "#" in one. */
  async #tc(commands: string[], problems: string[]): Promise<string> {
    const { netns, local } = this.device;
    // Guessing "here" would rewrite any interface of the allocator's own machine that has a port's name.
    if (!netns && !local)
      throw new Error('the fabric does not say where this switch is; give it netns: NAME, or local: true');
    if (!commands.length) return '';
    const args = [...(netns ? ['-netns', netns] : []), '-details', '-force', '-batch', '-'];
    const { status, stdout, stderr } = await attempt('tc', args, {
      input: `${commands.join('\n')}\n`,
      timeoutMs: TIMEOUT_MS,
    });
    if (status !== 0) {
      const causes = stderr.split('\n').filter((line) => line && !line.startsWith('Command failed'));
      problems.push(...(causes.length ? causes : [`exit status ${status}`]).map((cause) => `tc: ${cause}`));
    }
    return stdout;
  }
}
