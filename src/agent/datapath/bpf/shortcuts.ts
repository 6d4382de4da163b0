/** Maps that spare the programs a lookup in a hash for each packet. All follow from the others, so they can be made anew. */
import { QS_MAX_VMS } from '../../../model/kernel/constants.js';
import { QsTap } from '../layouts.js';
import { getWord, keyOf, setPatiently, setWord, zero, type Maps } from './records.js';

/** A known MAC has sixteen bits for its generation. */
const GENERATIONS = 0xffff;

/** Call it after any change to the addresses, or to a VM's scope. */
export function forgetKnownMacs({ generation, knownMacs }: Maps): void {
  const last = getWord(generation, 0);
  setWord(generation, 0, (last % GENERATIONS) + 1);
  if (last === GENERATIONS) for (let slot = 0; slot < QS_MAX_VMS; slot++) zero(knownMacs, slot);
}

export function copyPolicyHead({ policy, policyHead }: Maps): void {
  const head = Buffer.alloc(policyHead.valueSize);
  policy.get(keyOf(0))?.copy(head);
  policyHead.set(keyOf(0), head);
}

/** A tap that is there already keeps what it knows of its flows. */
export function addTap({ taps }: Maps, ifindex: number, slot: number): void {
  const found = taps.get(keyOf(ifindex));
  if (found && QsTap.fields.slot.read(found) === slot) return;
  setPatiently(taps, keyOf(ifindex), QsTap.encode({ slot, smallFlows: Buffer.alloc(0) }));
}

/** An agent may have died between two writes. */
export function repairShortcuts(maps: Maps): void {
  const { slots, taps } = maps;
  for (const key of taps.keys()) if (!slots.entries.has(key.readUInt32LE())) taps.delete(key);
  for (const [ifindex, slot] of slots.entries) addTap(maps, ifindex, slot);
  copyPolicyHead(maps);
  forgetKnownMacs(maps);
}
