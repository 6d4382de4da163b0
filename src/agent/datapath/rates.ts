/** What an agent tells its host's rate controller, and the structs of kmod/uapi/rates.h in which both datapaths carry it. */
import { createHash } from 'node:crypto';
import {
  QS_BEST_EFFORT_ID,
  QS_MAP_OVERFILLS,
  QS_MAX_ARBITERS,
  QS_MAX_HOPS,
  QS_MAX_RATE_BPS,
  QS_NO_INDEX,
  QS_PORT_HAS_CLASSES,
  QS_PORT_METERED,
  QS_STRANGE_PLACES,
  QS_WEIGHT_IS_CAP,
} from '../../model/kernel/constants.js';
import { QsControllerCounters, QsPeer, QsPlace, QsPort, QsRateMap, QsWeight } from './layouts.js';
import { encodeAddress } from './steering.js';

/** The number of a map's first place. Lower numbers are for addresses that no place has. */
export const FIRST_PLACE = QS_STRANGE_PLACES;
export const BEST_EFFORT_ID = BigInt(QS_BEST_EFFORT_ID);
/** A `quietBps` that no link reaches. */
export const NEVER_BUSY_BPS = QS_MAX_RATE_BPS;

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

/** Fills the rest of a list that has room for so many. */
const padded = (indexes: number[], room: number) =>
  Array.from({ length: Math.max(room, indexes.length) }, (_, i) => indexes[i] ?? QS_NO_INDEX);

export function encodeRateMap(map: RateMap): Buffer {
  const peers = indexed('peer', map.peers);
  const ports = indexed('port', map.ports);
  const weights: RateWeight[] = [];
  const portRecords = ports.items.map((port) => {
    const firstWeight = weights.length;
    for (const weight of port.weights.toSorted((a, b) => compare(a.tenant, b.tenant))) weights.push(weight);
    return {
      ...port,
      firstWeight,
      weightCount: port.weights.length,
      arbiters: padded(port.arbiters.map(peers.indexOf), QS_MAX_ARBITERS),
      flags: (port.isMetered ? QS_PORT_METERED : 0) | (port.hasClasses ? QS_PORT_HAS_CLASSES : 0),
    };
  });
  return Buffer.concat([
    QsRateMap.encode({
      linkBps: map.linksBps,
      peerCount: map.peers.length,
      portCount: map.ports.length,
      placeCount: map.places.length,
      weightCount: weights.length,
      self: peers.indexOf(map.self),
      outsidePlace: map.outsidePlace,
      flags: map.overfills ? QS_MAP_OVERFILLS : 0,
    }),
    QsPeer.encodeArray(peers.items.map((peer) => ({ ...peer, address: encodeAddress(peer.ip) }))),
    QsPort.encodeArray(portRecords),
    QsPlace.encodeArray(map.places.map((place) => ({ ports: padded(place.ports.map(ports.indexOf), QS_MAX_HOPS) }))),
    QsWeight.encodeArray(weights.map((weight) => ({ ...weight, flags: weight.isCap ? QS_WEIGHT_IS_CAP : 0 }))),
  ]);
}

/** A host with no controller has zeroes. */
export const decodeRateCounters = (value: Buffer = Buffer.alloc(QsControllerCounters.size)) =>
  QsControllerCounters.decode(value);
export type RateCounters = ReturnType<typeof decodeRateCounters>;
