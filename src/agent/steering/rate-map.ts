/** From the allocator's state to the map of the host's rate controller, and to the addresses of the map's places. */
import { createHmac } from 'node:crypto';
import { least } from 'd3-array';
import { QS_MAX_ADDRESSES, QS_MAX_HOPS, QS_MAX_PEERS, QS_MAX_WEIGHTS } from '../../model/kernel/constants.js';
import type { HostState } from '../../protocol/messages.js';
import type { Address, Place, Rates, UnmeteredPort, Weights } from '../../protocol/rates.js';
import {
  BEST_EFFORT_ID,
  encodeRateMap,
  FIRST_PLACE,
  idOf,
  NEVER_BUSY_BPS,
  type RateMap,
  type RatePort,
  type RateWeight,
} from '../datapath/rates.js';
import { Scope } from '../datapath/steering.js';
import { sendersOf } from './senders.js';
import type { AddressGroup } from './plan.js';

/** Half of the kernel's table, so that the tenants' own scopes always fit beside them. */
const MOST_PLACED_ADDRESSES = QS_MAX_ADDRESSES / 2;

type NumberedPlace = Place & { name: string; number: number };

/** The host's own place is first, and the outside follows the last. A place that finds no room is a stranger. */
function placesOf({ places }: Rates, self: string): NumberedPlace[] {
  return Object.entries(places)
    .sort(([a], [b]) => Number(b === self) - Number(a === self) || (a < b ? -1 : 1))
    .slice(0, QS_MAX_PEERS)
    .map(([name, place], i) => ({ ...place, name, number: FIRST_PLACE + i }));
}

/** The lists of VMs' addresses that the state has, by host. */
function vmAddressesOf(state: HostState): Map<string, string[][]> {
  const found = new Map<string, string[][]>();
  const add = (host: string, addresses: string[]) => found.get(host)?.push(addresses) ?? found.set(host, [addresses]);
  for (const sender of sendersOf(state).values()) {
    if (sender.kind === 'inbound') for (const { host, addresses } of sender.hosts) add(host, addresses);
    if (sender.kind === 'vms')
      for (const [host, addresses] of Object.entries(sender.covers?.vms ?? {})) add(host, addresses);
  }
  return found;
}

/** No VM's address overrules a host's own. A VM that is here and on another host too, as while it migrates, is there. */
function placeAddresses(state: HostState, self: string): AddressGroup[] {
  const places = state.rates && state.mode === 'enforce' ? placesOf(state.rates, self) : [];
  const hostIps = new Map(Object.entries(state.steering?.hostIps ?? {}));
  const numbers = new Map<string, number>();
  for (const { name, number, macs, isGateway } of places) {
    for (const address of new Set([...macs, ...(hostIps.get(name) ?? [])])) {
      // Gateways that have one address between them are the outside. Hosts that do, as for an anycast router, are no place.
      const sharedNumber = isGateway ? FIRST_PLACE + places.length : 0;
      numbers.set(address, numbers.has(address) ? sharedNumber : number);
    }
  }
  const covered = vmAddressesOf(state);
  for (const { name, number, vms = [] } of places.toReversed()) {
    for (const address of [vms, ...(covered.get(name) ?? [])].flat())
      if (!numbers.has(address) && numbers.size < MOST_PLACED_ADDRESSES) numbers.set(address, number);
  }
  const groups = new Map<number, AddressGroup>();
  for (const [address, number] of numbers) {
    const group = groups.get(number) ?? { scope: Scope.places, role: number, addresses: [] };
    group.addresses.push(address);
    if (number) groups.set(number, group);
  }
  return [...groups.values()];
}

function weightsOf({ bestEffortBps, tenants }: Weights, room: number): RateWeight[] {
  return [
    { tenant: BEST_EFFORT_ID, bps: bestEffortBps, isCap: false },
    ...tenants.slice(0, room - 1).map(({ name, bps, isCap = false }) => ({ tenant: idOf(name), bps, isCap })),
  ];
}

function portsOf(rates: Rates, places: NumberedPlace[], self: string, peers: ReadonlyMap<string, unknown>) {
  const arbitrated = new Map(Object.entries(rates.arbitrated));
  const room = Math.floor(QS_MAX_WEIGHTS / (arbitrated.size + 1));
  const ports = new Map<string, RatePort>();
  const add = ({ name, arbiters, ...terms }: UnmeteredPort, isMetered: boolean, weights: Weights | undefined) => {
    const ids = arbiters.filter((host) => peers.has(host) && (host !== self || weights)).map(idOf);
    const port = {
      ...terms,
      id: idOf(name),
      isMetered,
      arbiters: ids,
      weights: weights ? weightsOf(weights, room) : [],
    };
    if (ids.length) ports.set(name, port);
  };
  for (const port of rates.ports) add(port, false, arbitrated.get(port.name));
  for (const { name, downlinkBps: speedBps } of places) {
    const own = name === self ? rates.downlink : undefined;
    const quietBps = own?.isSilent ? NEVER_BUSY_BPS : (own?.quietBps ?? 0);
    const hasClasses = own?.hasClasses ?? false;
    if (speedBps) add({ name, speedBps, safeBps: speedBps, quietBps, hasClasses, arbiters: [name] }, true, own);
  }
  return ports;
}

/** The hosts that the controller cannot do without come first, in case the kernel has no room for all. */
function peersOf({ feedback }: HostState, rates: Rates, self: string, own: Address) {
  const contacts = new Map([...Object.entries(rates.contacts), ...Object.entries(feedback?.addresses ?? {})]);
  contacts.set(self, own);
  const names = new Set([
    self,
    ...rates.ports.flatMap(({ arbiters }) => arbiters),
    ...Object.keys(rates.places),
    ...contacts.keys(),
  ]);
  const peers = [...names].flatMap((name) => {
    const contact = contacts.get(name);
    if (!contact || !feedback) return [];
    const secret = Buffer.from(contact.key ?? feedback.key, 'hex');
    const key = createHmac('sha256', secret)
      .update(`rates ${[self, name].sort().join(' ')}`)
      .digest()
      .subarray(0, 16);
    return [[name, { id: idOf(name), ip: contact.ip, udpPort: contact.port, key }] as const];
  });
  return new Map(peers.slice(0, QS_MAX_PEERS));
}

/** Undefined for a state that has no map, as one that an earlier release stored. Nothing is then held back. */
export function rateMapOf(state: HostState, self: string, own: Address, linksBps: number[]): RateMap | undefined {
  const { rates } = state;
  if (!rates || !state.feedback) return undefined;
  const places = placesOf(rates, self);
  const peers = peersOf(state, rates, self, own);
  const ports = portsOf(rates, places, self, peers);
  const wayTo = ({ name, site }: NumberedPlace) => {
    const way = name === self ? [] : [...(rates.routes[site] ?? []), name].flatMap((port) => ports.get(port) ?? []);
    // The slowest are the likeliest to be full.
    return {
      ports: way
        .sort((a, b) => a.speedBps - b.speedBps)
        .slice(0, QS_MAX_HOPS)
        .map(({ id }) => id),
    };
  };
  // Of several gateways, the fastest may be the only one in use.
  const gateways = state.steering?.isGateway ? [] : places.filter(({ isGateway }) => isGateway);
  const exit = least(gateways, ({ name }) => -(ports.get(name)?.speedBps ?? Infinity));
  return {
    self: idOf(self),
    linksBps,
    peers: [...peers.values()],
    ports: [...ports.values()],
    places: [...places.map(wayTo), exit ? wayTo(exit) : { ports: [] }],
    outsidePlace: exit ? FIRST_PLACE + places.length : 0,
    overfills: state.probing === 'aggressive',
  };
}

/** A large fabric has thousands of peers and addresses, so both are worked out only when what they depend on has changed. */
export class RatePlanner {
  #addresses: { state: HostState; groups: AddressGroup[] } | undefined;
  #map: { state: HostState; inputs: string; encoded: Buffer | undefined } | undefined;

  constructor(private readonly host: string) {}

  addressesOf(state: HostState): AddressGroup[] {
    if (this.#addresses?.state !== state) this.#addresses = { state, groups: placeAddresses(state, this.host) };
    return this.#addresses.groups;
  }

  /** `own` is where the host takes feedback. Without that it has no rate control. */
  mapOf(state: HostState, own: Address | undefined, linksBps: number[]): Buffer | undefined {
    const inputs = JSON.stringify([own, linksBps]);
    if (this.#map?.state !== state || this.#map.inputs !== inputs) {
      const map = own && linksBps.length ? rateMapOf(state, this.host, own, linksBps) : undefined;
      this.#map = { state, inputs, encoded: map && encodeRateMap(map) };
    }
    return this.#map.encoded;
  }
}
