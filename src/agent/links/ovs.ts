import { messageOf } from '../../model/errors.js';
import type { Problem } from '../../protocol/problems/problem.js';
import { OvsQos } from '../../system/ovs-qos.js';
import type { Installed } from '../datapath/datapath.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';

const RETRY_MS = 10_000;

export function isOvsPort(name: string, interfaces: NetworkInterface[]): boolean {
  const { master } = interfaces.find((device) => device.name === name) ?? {};
  return interfaces.some(({ ifindex, kind }) => ifindex === master && kind === 'openvswitch');
}

/** Keeps Open vSwitch's hands off the qdisc of an uplink that is one of its ports. */
export class OvsUplink {
  readonly #qos: OvsQos;
  /** Undefined while the uplink is not such a port. */
  #last: { claims: boolean; atMs: number; problems: Problem[] } | undefined;

  constructor(
    database: string | undefined,
    private readonly replace: boolean,
  ) {
    this.#qos = new OvsQos(database);
  }

  /** Asks the database when the port appears, when the qdisc is missing, and now and then after a failure. */
  claim(uplinks: string[], interfaces: NetworkInterface[], { host }: Installed): Promise<Problem[]> {
    const isDue = this.#last?.problems.length ? this.#hasRested : !host?.queueing;
    return this.#settle(uplinks, interfaces, true, isDue);
  }

  /** Gives the ports their own QoS back, and now and then looks for what would stand in the way of a claim. */
  release(uplinks: string[], interfaces: NetworkInterface[]): Promise<Problem[]> {
    return this.#settle(uplinks, interfaces, false, this.#hasRested);
  }

  /** Has the next call ask the database. */
  forget(): void {
    this.#last = undefined;
  }

  get #hasRested(): boolean {
    return performance.now() - (this.#last?.atMs ?? 0) > RETRY_MS;
  }

  async #settle(uplinks: string[], interfaces: NetworkInterface[], claims: boolean, isDue: boolean) {
    const ports = uplinks.filter((name) => isOvsPort(name, interfaces));
    if (!ports.length) {
      this.#last = undefined;
      return [];
    }
    if (this.#last?.claims === claims && !isDue) return this.#last.problems;
    const problems: Problem[] = [];
    try {
      if (!claims) await this.#qos.release(ports);
      const obstacles: string[] = [];
      const words = await this.#qos.claims(ports, this.replace, obstacles);
      problems.push(...obstacles.map((message): Problem => ({ code: 'foreign-qos', message })));
      if (claims) await this.#qos.write([...words.values()].flat());
    } catch (error) {
      const risk = claims
        ? "Open vSwitch may delete the uplink's qdisc"
        : "cannot see to the uplink's Open vSwitch QoS";
      problems.push({ code: 'ovs-unreachable', message: `${risk}: ${messageOf(error)}` });
    }
    this.#last = { claims, atMs: performance.now(), problems };
    return problems;
  }
}
