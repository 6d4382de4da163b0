/** Keeps the kernel's table of addresses as it should be. Only the agent writes it, so a copy of it stays true. */
import type { Datapath } from '../datapath/datapath.js';
import type { AddressEntry } from '../datapath/steering.js';
import { entriesOf, type AddressGroup } from './plan.js';

const byKey = (entries: AddressEntry[]) => new Map(entries.map((entry) => [`${entry.scope} ${entry.address}`, entry]));

export class AddressTable {
  #copy: { groups?: string; places?: AddressGroup[]; entries: Map<string, AddressEntry> } | undefined;

  constructor(private readonly datapath: Datapath) {}

  /** The kernel has lost its state, or may have. */
  forget(): void {
    this.#copy = undefined;
  }

  /** `places` can be very many, and are compared only if they are another array than the last time. */
  async write(groups: AddressGroup[], places: AddressGroup[]): Promise<void> {
    const copy = this.#copy ?? { entries: byKey(await this.datapath.readAddresses()) };
    const text = JSON.stringify(groups);
    if (text === copy.groups && places === copy.places) return;
    const wanted = byKey(entriesOf([...groups, ...places]));
    const changes = [
      ...[...copy.entries].flatMap(([key, entry]) => (wanted.has(key) ? [] : { ...entry, role: 0 })),
      ...[...wanted].flatMap(([key, entry]) => (copy.entries.get(key)?.role === entry.role ? [] : entry)),
    ];
    this.forget();
    await this.datapath.setAddresses(changes);
    this.#copy = { groups: text, places, entries: wanted };
  }
}
