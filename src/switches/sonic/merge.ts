/**
 * QShare's queues, merged into the QoS that a SONiC switch has.
 *
 * Each port keeps its queue for DSCP 0 as that of best effort. Of the others that are not reserved, the first is the
 * system queue, and the rest are the tenants'. Queues of one weight share a scheduler, since an ASIC may have room for only 128.
 * The port's DSCP map is copied: the pool goes to the tenants' queues, the DSCP of control traffic to the system
 * queue, and any other DSCP that led to one of those is now best effort.
 */
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { HARDWARE_QUEUES } from '../../model/capabilities.js';
import { messageOf } from '../../model/errors.js';
import type { Device, PortState, SwitchState } from '../driver.js';
import { OWN, setField, singlesOf, WEIGHT_SCHEDULER, type Config } from './config.js';

export const TABLES = [
  'DEVICE_METADATA',
  'PORT',
  'PORTCHANNEL_MEMBER',
  'PORT_QOS_MAP',
  'QUEUE',
  'SCHEDULER',
  'DSCP_TO_TC_MAP',
  'TC_TO_QUEUE_MAP',
];

const ALL_QUEUES = [...Array(HARDWARE_QUEUES).keys()];
const IDENTITY = Object.fromEntries(ALL_QUEUES.map((queue) => [queue, String(queue)]));

/** Old releases write a reference as [TABLE|name]. */
const nameIn = (reference: string) => /^\[\w+\|(.*)\]$/.exec(reference)?.[1] ?? reference;

class Merge {
  readonly config: Config;
  readonly warnings = new Set<string>();
  readonly #bracketed: boolean;
  /** By the key for one port or queue: the key that has its settings, which may name several. */
  readonly #keys = new Map<string, string>();

  constructor(
    private readonly original: Config,
    private readonly current: Config,
    private readonly device: Device,
    private readonly state: SwitchState,
  ) {
    this.config = new Map(original);
    this.#bracketed = [...original].some(
      ([key, fields]) =>
        /^(QUEUE|PORT_QOS_MAP)\|/.test(key) && Object.values(fields).some((value) => value.startsWith('[')),
    );
    // As in the switch, the key that sorts last has the last word.
    for (const key of [...original.keys()].sort()) for (const single of singlesOf(key)) this.#keys.set(single, key);
    // A scheduler that has been made stays. To make it again while its removal is pending would fail.
    for (const [key, fields] of current)
      if (key.startsWith(`SCHEDULER|${WEIGHT_SCHEDULER}`)) this.config.set(key, fields);
  }

  /** A port channel's queues are those of its members. */
  membersOf(name: string): string[] {
    if (this.original.has(`PORT|${name}`)) return [name];
    const prefix = `PORTCHANNEL_MEMBER|${name}|`;
    const members = [...this.original.keys()].flatMap((key) =>
      key.startsWith(prefix) ? key.slice(prefix.length) : [],
    );
    if (!members.length) throw new Error(`${name} is not a port or a port channel of the switch`);
    return members;
  }

  /** Throws before it has changed anything. */
  addPort(port: string, { queues, bestEffortWeight = 1, untrusted }: PortState): void {
    const { dscpPool, controlDscp, classes = [] } = this.state;
    const { reservedQueues } = this.device;
    const toClass = this.#mapOf(port, 'dscp_to_tc_map') ?? {};
    const ownQueueMap = this.#mapOf(port, 'tc_to_queue_map');
    // A queue that no class leads to is given the class of its own number, if that is free.
    const spare = Object.entries(IDENTITY).filter(([, queue]) => !Object.values(ownQueueMap ?? {}).includes(queue));
    const isShort =
      ALL_QUEUES.length - new Set([...reservedQueues, ...spare.map(([name]) => Number(name))]).size <
      this.device.queues + 2;
    const toQueue = ownQueueMap && !isShort ? ownQueueMap : { ...Object.fromEntries(spare), ...ownQueueMap };
    const defaultClass = toClass[0] ?? '0';
    const queueOf = (dscp: number) => Number(toQueue[toClass[dscp] ?? defaultClass] ?? 0);
    const classOf = (queue: number) => Object.keys(toQueue).find((name) => toQueue[name] === String(queue));
    const bestEffort = queueOf(0);
    const [system = NaN, ...free] = ALL_QUEUES.filter(
      (queue) => queue !== bestEffort && !reservedQueues.includes(queue) && classOf(queue),
    );
    const lent = free.slice(0, this.device.queues);
    if (lent.length < this.device.queues)
      throw new Error(`${port} has classes for ${lent.length} tenant queues; lower queues`);
    if (reservedQueues.includes(bestEffort))
      throw new Error(`queue ${bestEffort} of ${port} takes DSCP 0, so it cannot be reserved`);
    const lossless = (this.#settingsOf(`PORT_QOS_MAP|${port}`)?.pfc_enable ?? '')
      .split(',')
      .filter(Boolean)
      .map(Number);
    const seized = [bestEffort, system, ...lent].find((queue) => lossless.includes(queue));
    if (seized !== undefined) throw new Error(`queue ${seized} of ${port} is lossless; add it to reservedQueues`);
    const taken = dscpPool.find((dscp) => reservedQueues.includes(queueOf(dscp)));
    if (taken !== undefined)
      throw new Error(`DSCP ${taken} leads to a reserved queue of ${port}; add it to reservedDscps`);

    const targets = new Map(classes.map(({ dscp, index }) => [dscp, lent[index] ?? bestEffort]));
    const classFor = (dscp: number) => {
      if (untrusted) return defaultClass;
      if (dscpPool.includes(dscp)) return classOf(targets.get(dscp) ?? bestEffort);
      if (dscp === controlDscp && !reservedQueues.includes(queueOf(dscp))) return classOf(system);
      return [system, ...lent].includes(queueOf(dscp)) ? defaultClass : toClass[dscp];
    };
    const entries = Array.from({ length: 64 }, (_, dscp) => [dscp, classFor(dscp) ?? defaultClass] as const);
    if (untrusted) {
      this.warnings.add(
        `what enters by ${port} is best effort here, but keeps its DSCP, which other switches believe; have the gateway clear it, or run an agent there`,
      );
    }
    this.#bindMap(port, 'dscp_to_tc_map', Object.fromEntries(entries));
    if (toQueue !== ownQueueMap) this.#bindMap(port, 'tc_to_queue_map', toQueue);

    const weightOf = (index: number | undefined) => queues.find((queue) => queue.index === index)?.weight ?? 1;
    const weights = new Map([
      [system, weightOf(undefined)],
      [bestEffort, bestEffortWeight],
      ...lent.map((queue, i) => [queue, weightOf(i)] as const),
    ]);
    for (const [queue, weight] of weights) this.#schedule(port, queue, weight);
    this.#checkOthers(
      port,
      ALL_QUEUES.filter((queue) => !weights.has(queue)),
    );
  }

  /** A key whose parts have all been changed alike stays one key. To delete it would undo its settings for a moment. */
  rejoin(): void {
    for (const [key, fields] of this.original) {
      const singles = singlesOf(key);
      const parts = singles.map((single) => this.config.get(single));
      if (
        this.config.has(key) ||
        !key.startsWith('PORT_QOS_MAP|') ||
        singles.some((single) => this.original.has(single))
      )
        continue;
      if (!parts.every((part) => isDeepStrictEqual(part, parts[0]))) continue;
      for (const single of singles) this.config.delete(single);
      this.config.set(key, parts[0] ?? fields);
    }
  }

  #settingsOf(single: string): Record<string, string> | undefined {
    return this.original.get(this.#keys.get(single) ?? single);
  }

  /** A key that names several ports or queues is first split, and each part keeps all its fields. */
  #set(single: string, field: string, value: string): void {
    const key = this.#keys.get(single) ?? single;
    const fields = this.config.get(key);
    if (key !== single && fields) {
      this.config.delete(key);
      for (const part of singlesOf(key)) if (this.#keys.get(part) === key) this.config.set(part, fields);
    }
    setField(this.config, single, field, value);
  }

  #reference(table: string, name: string): string {
    return this.#bracketed ? `[${table}|${name}]` : name;
  }

  /** With the journal lost, a port's map is QShare's own, and that must do as the base. */
  #mapOf(port: string, field: string): Record<string, string> | undefined {
    const reference = [port, 'global'].map((name) => this.#settingsOf(`PORT_QOS_MAP|${name}`)?.[field]).find(Boolean);
    return reference === undefined ? undefined : this.current.get(`${field.toUpperCase()}|${nameIn(reference)}`);
  }

  /** A map is named by its content, so ports share it, and none changes while it is in use. */
  #bindMap(port: string, field: string, entries: Record<string, string>): void {
    const name = OWN + createHash('sha256').update(JSON.stringify(entries)).digest('hex').slice(0, 8);
    this.config.set(`${field.toUpperCase()}|${name}`, entries);
    this.#set(`PORT_QOS_MAP|${port}`, field, this.#reference(field.toUpperCase(), name));
  }

  #schedule(port: string, queue: number, weight: number): void {
    const name = `${WEIGHT_SCHEDULER}${weight}`;
    this.config.set(`SCHEDULER|${name}`, { type: 'DWRR', weight: String(weight) });
    this.#set(`QUEUE|${port}|${queue}`, 'scheduler', this.#reference('SCHEDULER', name));
  }

  #checkOthers(port: string, others: number[]): void {
    const { reservedWeight, reservedQueues } = this.device;
    const schedulers = others
      .filter((queue) => reservedQueues.includes(queue))
      .flatMap((queue) => {
        const reference = this.#settingsOf(`QUEUE|${port}|${queue}`)?.scheduler;
        return [this.original.get(`SCHEDULER|${nameIn(reference ?? '')}`)].filter((fields) => fields !== undefined);
      });
    const total = schedulers.reduce((sum, { weight = 1 }) => sum + Number(weight), 0);
    // With 0, the operator says that those queues carry next to nothing.
    if (!reservedWeight) return;
    if (schedulers.some(({ type }) => type === 'STRICT'))
      this.warnings.add('a reserved queue has strict priority, and can take any guarantee');
    else if (total > reservedWeight)
      this.warnings.add(`reserved queues weigh ${total}, and can take from guarantees; raise reservedWeight`);
  }
}

function checkPlatform(config: Config): void {
  const keys = [...config.keys()];
  const metadata = config.get('DEVICE_METADATA|localhost') ?? {};
  const instead = 'give it driver: static, and configure it from the table that "qshare fabric config" prints';
  if (metadata.switch_type === 'voq' || keys.some((key) => key.startsWith('QUEUE|') && key.split('|').length > 3))
    throw new Error(`it is part of a VOQ chassis, whose queues this driver cannot write; ${instead}`);
  if (metadata.asic_name !== undefined || keys.some((key) => key.startsWith('PORT|Ethernet-BP')))
    throw new Error(`it has several ASICs, each with a database of its own; ${instead}`);
  if (!keys.some((key) => key.startsWith('PORT|')))
    throw new Error(`its CONFIG_DB has no ports, as during "config reload". If it has several ASICs, ${instead}`);
}

/** A port that cannot be merged adds to `problems`, and is left as it was found. */
export function merge(original: Config, current: Config, device: Device, state: SwitchState, problems: string[]) {
  checkPlatform(current);
  const merged = new Merge(original, current, device, state);
  for (const port of state.ports) {
    try {
      for (const member of merged.membersOf(port.name)) merged.addPort(member, port);
    } catch (error) {
      problems.push(messageOf(error));
    }
  }
  merged.rejoin();
  return { config: merged.config, warnings: [...merged.warnings] };
}
