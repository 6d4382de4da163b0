/**
 * Open vSwitch deletes a port's qdisc unless the port's QoS has the type linux-noop. Its own linux-htb has no weights,
 * so QShare asks for that type and keeps its own qdiscs. The QoS row notes the one that it replaced.
 */
import { run } from './programs.js';

const MARK = 'qshare-replaced';

/** The rows of the two tables, in OVSDB's JSON. A port with no QoS has an empty set. */
type PortRow = [name: string, qos: ['uuid', string] | ['set', []]];
type QosRow = [id: ['uuid', string], type: string, marks: ['map', [key: string, value: string][]]];

export class OvsQos {
  /** `database` is a socket's path or a loopback address. By default it is where ovs-vsctl looks. */
  constructor(private readonly database: string | undefined) {}

  /** The words for ovs-vsctl that make each of the ports safe, for those that are not. */
  async claims(ports: string[], replace: boolean, problems: string[]): Promise<Map<string, string[]>> {
    const found = await this.#read();
    const claims = new Map<string, string[]>();
    for (const [i, port] of ports.entries()) {
      const qos = found.get(port);
      if (!qos) problems.push(`${port} is not a port of an Open vSwitch bridge`);
      else if (qos.type === 'linux-noop') continue;
      else if (qos.id && !replace) {
        problems.push(`${port} has an Open vSwitch QoS of type ${qos.type}; remove it, or let QShare replace qdiscs`);
      } else {
        const create = [`--id=@q${i}`, 'create', 'QoS', 'type=linux-noop', `external_ids:${MARK}=${qos.id ?? 'none'}`];
        claims.set(port, ['--', ...create, '--', 'set', 'Port', port, `qos=@q${i}`]);
      }
    }
    return claims;
  }

  /** Returns once ovs-vswitchd has taken the change. */
  async write(words: string[]): Promise<void> {
    if (words.length) await this.#vsctl(words);
  }

  async release(ports: string[]): Promise<void> {
    const found = await this.#read();
    await this.write(
      ports.flatMap((port) => {
        const { id, replaced } = found.get(port) ?? {};
        return id && replaced !== undefined
          ? ['--', 'set', 'Port', port, `qos=${replaced}`, '--', 'destroy', 'QoS', id]
          : [];
      }),
    );
  }

  async #read() {
    const tables = ['--columns=name,qos', 'list', 'Port', '--', '--columns=_uuid,type,external_ids', 'list', 'QoS'];
    const output = await this.#vsctl(['--format=json', '--', ...tables]);
    const [ports, rows] = output
      .trim()
      .split('\n')
      .map((line) => (JSON.parse(line) as { data: unknown }).data) as [PortRow[], QosRow[]];
    const byId = new Map(rows.map(([[, id], type, [, marks]]) => [id, { type, mark: new Map(marks).get(MARK) }]));
    return new Map(
      ports.map(([name, [kind, uuid]]) => {
        const id = kind === 'uuid' ? uuid : undefined;
        const { type = '', mark } = byId.get(id ?? '') ?? {};
        return [name, { id, type, replaced: mark === undefined ? undefined : byId.has(mark) ? mark : '[]' }];
      }),
    );
  }

  #vsctl(words: string[]): Promise<string> {
    const address = this.database?.replace(/^(unix|tcp):/, '').replace(/^localhost:/, '127.0.0.1:');
    const flags = address ? [`--db=${address.startsWith('/') ? 'unix' : 'tcp'}:${address}`] : [];
    return run('ovs-vsctl', [...flags, '--timeout=10', ...words]);
  }
}
