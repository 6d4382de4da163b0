/** What an agent tells its host's rate controller, and the structs of kmod/uapi/rates.h in which both datapaths carry it. */
import { createHash } from 'node:crypto';
import { MAX_UPLINKS } from '../../model/fabric.js';
import { encodeAddress } from './steering.js';
import { wordAt, writeWord } from './words.js';

/** The number of a map's first place. Those below are for addresses that no place has. */
export const FIRST_PLACE = 128;
export const MOST_PEERS = 4096;
export const MOST_WEIGHTS = 65_536;
export const MOST_HOPS = 6;
export const BEST_EFFORT_ID = 0n;
/** A `quietBps` that no link reaches. */
export const NEVER_BUSY_BPS = 4e12;

/** The same on every host. */
export const idOf = (name: string): bigint => createHash('sha256').update(name).digest().readBigUInt64LE();

export interface RatePeer {
  id: bigint;
  ip: string;
  udpPort: number;
  /** Sixteen bytes, which the peer has for this host too. */
  key: Buffer;
}

export interface RateWeight {
  tenant: bigint;
  bps: number;
  isCap: boolean;
}

export interface RatePort {
  id: bigint;
  speedBps: number;
  safeBps: number;
  quietBps: number;
  isMetered: boolean;
  hasClasses: boolean;
  /** The ids of peers. The first that answers has the job. */
  arbiters: bigint[];
  /** Empty unless this host is an arbiter, and then best effort has one. */
  weights: RateWeight[];
}

/** Peers, ports and weights may be in any order. Speeds are of the wire's time. */
export interface RateMap {
  /** This host's id, which is among the peers. */
  self: bigint;
  /** In the order of `linksOf`. */
  linksBps: number[];
  peers: RatePeer[];
  ports: RatePort[];
  /** The ids of the ports on the way to each. They are numbered from FIRST_PLACE. */
  places: { ports: bigint[] }[];
  /** A place's number, or 0 for none. */
  outsidePlace: number;
  overfills: boolean;
}

const HEAD_BYTES = 8 * MAX_UPLINKS + 24;
const PEER_BYTES = 48;
const PORT_BYTES = 48;
const PLACE_BYTES = 16;
const WEIGHT_BYTES = 24;
const MOST_ARBITERS = 3;
const NO_INDEX = 0xffff;
const PortFlag = { metered: 1, hasClasses: 2 };

const compare = (a: bigint, b: bigint) => Number(a > b) - Number(a < b);

/** Puts items in the order of their ids, and finds an id's index there. */
function indexed<Item extends { id: bigint }>(kind: string, unsorted: Item[]) {
  const items = unsorted.toSorted((a, b) => compare(a.id, b.id));
  const indexes = new Map(items.map(({ id }, index) => [id, index]));
  const indexOf = (id: bigint) => {
    const index = indexes.get(id);
    if (index === undefined) throw new Error(`cannot set the rate map: it has no ${kind} with the id ${id}`);
    return index;
  };
  return { items, indexOf };
}

function writeIndexes(record: Buffer, at: number, room: number, indexes: number[]): void {
  if (indexes.length > room) throw new Error(`cannot set the rate map: a list has ${indexes.length} of ${room} items`);
  for (let i = 0; i < room; i++) record.writeUInt16LE(indexes[i] ?? NO_INDEX, at + 2 * i);
}

export function encodeRateMap(map: RateMap): Buffer {
  const peers = indexed('peer', map.peers);
  const ports = indexed('port', map.ports);
  const weights = ports.items.flatMap((port) => port.weights.toSorted((a, b) => compare(a.tenant, b.tenant)));
  const buffer = Buffer.alloc(
    HEAD_BYTES +
      map.peers.length * PEER_BYTES +
      map.ports.length * PORT_BYTES +
      map.places.length * PLACE_BYTES +
      weights.length * WEIGHT_BYTES,
  );
  let end = 0;
  const next = (bytes: number) => buffer.subarray(end, (end += bytes));
  const writeRates = (record: Buffer, at: number, rates: number[]) =>
    rates.forEach((bps, i) => writeWord(record, at + 8 * i, Math.round(bps)));

  writeRates(next(8 * MAX_UPLINKS), 0, map.linksBps);
  for (const list of [map.peers, map.ports, map.places, weights]) next(4).writeUInt32LE(list.length);
  for (const field of [peers.indexOf(map.self), map.outsidePlace, Number(map.overfills), 0])
    next(2).writeUInt16LE(field);

  for (const { id, ip, key, udpPort } of peers.items) {
    const record = next(PEER_BYTES);
    record.writeBigUInt64LE(id, 0);
    record.write(encodeAddress(ip), 8, 'hex');
    key.copy(record, 24, 0, 16);
    record.writeUInt16LE(udpPort, 40);
  }
  let firstWeight = 0;
  for (const port of ports.items) {
    const record = next(PORT_BYTES);
    record.writeBigUInt64LE(port.id, 0);
    writeRates(record, 8, [port.speedBps, port.safeBps, port.quietBps]);
    record.writeUInt32LE(firstWeight, 32);
    record.writeUInt32LE(port.weights.length, 36);
    writeIndexes(record, 40, MOST_ARBITERS, port.arbiters.map(peers.indexOf));
    record.writeUInt16LE((port.isMetered ? PortFlag.metered : 0) | (port.hasClasses ? PortFlag.hasClasses : 0), 46);
    firstWeight += port.weights.length;
  }
  for (const place of map.places) writeIndexes(next(PLACE_BYTES), 0, MOST_HOPS, place.ports.map(ports.indexOf));
  for (const { tenant, bps, isCap } of weights) {
    const record = next(WEIGHT_BYTES);
    record.writeBigUInt64LE(tenant, 0);
    writeRates(record, 8, [bps, Number(isCap)]);
  }
  return buffer;
}

/** As struct qs_controller_counters in kmod/core/rates/controller.h. */
const RATE_COUNTERS = ['sentMessages', 'heardMessages', 'refusedMessages', 'lostClaims', 'heldLanes'] as const;
export type RateCounters = Record<(typeof RATE_COUNTERS)[number], number>;

/** A host with no controller has zeroes. */
export function decodeRateCounters(value: Buffer | undefined): RateCounters {
  return Object.fromEntries(RATE_COUNTERS.map((name, i) => [name, value ? wordAt(value, 8 * i) : 0])) as RateCounters;
}
