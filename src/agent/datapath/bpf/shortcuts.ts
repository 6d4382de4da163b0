/** Maps that spare the programs a lookup in a hash for each packet. All follow from the others, so they can be made anew. */
import { wordAt } from '../words.js';
import { keyOf, MAX_SLOTS, pack, setPatiently, zero, type Maps } from './records.js';

/** A known MAC has sixteen bits for its generation. */
const GENERATIONS = 0xffff;

/** Call it after any change to the addresses, or to a VM's scope. */
export function forgetKnownMacs({ generation, knownMacs }: Maps): void {
  const last = wordAt(generation.get(keyOf(0)) ?? pack([0]), 0);
  generation.set(keyOf(0), pack([(last % GENERATIONS) + 1]));
  if (last === GENERATIONS) for (let slot = 0; slot < MAX_SLOTS; slot++) zero(knownMacs, slot);
}

export function copyPolicyHead({ policy, policyHead }: Maps): void {
  const head = Buffer.alloc(policyHead.valueSize);
  policy.get(keyOf(0))?.copy(head);
  policyHead.set(keyOf(0), head);
}

/** One that is there keeps what it knows of its flows. */
export function addTap({ taps }: Maps, ifindex: number, slot: number): void {
  const found = taps.get(keyOf(ifindex));
  if (found && wordAt(found, 0) === slot) return;
  const tap = Buffer.alloc(taps.valueSize);
  tap.writeUInt32LE(slot);
  setPatiently(taps, keyOf(ifindex), tap);
}

/** An agent may have died between two writes. */
export function repairShortcuts(maps: Maps): void {
  const { slots, taps } = maps;
  for (const key of taps.keys()) if (!slots.entries.has(key.readUInt32LE())) taps.delete(key);
  for (const [ifindex, slot] of slots.entries) addTap(maps, ifindex, slot);
  copyPolicyHead(maps);
  forgetKnownMacs(maps);
}
