// A rate map for the host of one-host.js. Each place lies behind one port, of which the host itself is the arbiter.
import { setTimeout as sleep } from 'node:timers/promises';
import { linksOf } from '../../dist/agent/datapath/datapath.js';
import { BEST_EFFORT_ID, encodeRateMap, FIRST_PLACE } from '../../dist/agent/datapath/rates.js';
import { Scope } from '../../dist/agent/datapath/steering.js';
import { ipv4, SOURCE_MAC } from './frames.js';
import { capture } from './sandbox.js';

export const SELF = { id: 1n, ip: '10.9.9.1', udpPort: 7473, key: Buffer.alloc(16) };
export const FRAME_BITS = 8000;

export const macOfPlace = (place) => `02:00:00:01:${place.toString(16).padStart(4, '0').replace(/../, '$&:')}`;

/** A frame of FRAME_BITS. */
export const frameTo = (place, options) => ipv4({ length: 986, toMac: macOfPlace(place), ...options });

/** `weights` are by claim id. Without `portOfPlace`, there is a place for each port. */
export async function setPorts(datapath, ports, { portOfPlace = [...ports.keys()], peers = [SELF] } = {}) {
  const addressOf = (_, place) => ({ scope: Scope.places, address: macOfPlace(place), role: FIRST_PLACE + place });
  await datapath.setAddresses(portOfPlace.map(addressOf));
  await datapath.setRateMap(
    encodeRateMap({
      self: SELF.id,
      linksBps: linksOf((await datapath.read()).host.settings).map(({ speedBps }) => speedBps),
      peers,
      ports: ports.map(({ speedBps, weights = [], ...more }, i) => ({
        id: BigInt(i + 1),
        speedBps,
        safeBps: speedBps,
        quietBps: speedBps / 100,
        isMetered: false,
        hasClasses: false,
        arbiters: [SELF.id],
        weights: (more.arbiters ? [] : [[BEST_EFFORT_ID, 1000], ...weights]).map(([tenant, bps]) => ({
          tenant,
          bps,
          isCap: false,
        })),
        ...more,
      })),
      places: portOfPlace.map((port) => ({ ports: [BigInt(port + 1)] })),
      outsidePlace: 0,
      overfills: false,
    }),
  );
}

/** Once bursts have passed: the bit/s over some seconds, at the far end, of the frames that each test picks. */
export async function arrivingBps(picks, seconds, { device = 'far0', waitMs = 700 } = {}) {
  await sleep(waitMs);
  const stop = await capture('', device, { filter: `ether src ${SOURCE_MAC}` });
  await sleep(1000 * seconds);
  const frames = await stop();
  const spanMs = frames.at(-1).atMs - frames[0].atMs;
  return picks.map((pick) => (frames.filter(pick).reduce((sum, { length }) => sum + length, 0) * 8000) / spanMs);
}

export const markedAs = (mark) => (frame) => frame.at(-1) === mark;

export const near = (t, actual, expected, margin) =>
  t.true(Math.abs(actual / expected - 1) <= margin, `${actual} is not within ${margin} of ${expected}`);
