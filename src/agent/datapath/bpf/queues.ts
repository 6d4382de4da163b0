/** Keeps one link's HTB classes as they should be, changing only those that differ. */
import { poll } from '../../../system/time.js';
import { QDISC_HANDLE } from '../datapath.js';
import {
  addHtbRoot,
  bytesPerSecond,
  deleteHtbClass,
  listHtbClasses,
  setHtbClass,
  type FoundClass,
} from '../netlink/htb.js';
import { listQdiscs, ROOT_PARENT } from '../netlink/tc.js';
import { isLane, SYSTEM_CLASS, type WantedClass } from './classes.js';
import { removeLeaf, setLeaf, type Leaf } from './leaves.js';
import { needing } from './load.js';

/** How long a demoted tenant's packets have to leave with their old DSCP, before they are dropped. */
const DRAIN_MS = 50;

type Known = Pick<FoundClass, 'parent' | 'rateBps' | 'ceilBps' | 'quantum' | 'overheadBytes' | 'leafHandle'>;

function matches(known: Known | undefined, wanted: WantedClass): boolean {
  return (
    known?.parent === wanted.parent &&
    bytesPerSecond(known.rateBps) === bytesPerSecond(wanted.rateBps) &&
    bytesPerSecond(known.ceilBps) === bytesPerSecond(wanted.ceilBps) &&
    known.quantum === wanted.quantum &&
    (known.overheadBytes ?? 0) === (wanted.overheadBytes ?? 0) &&
    (known.leafHandle !== 0 || !wanted.leaf)
  );
}

export class Queues {
  #known = new Map<number, Known>();

  constructor(readonly ifindex: number) {}

  async read(): Promise<Map<number, FoundClass>> {
    const found = await listHtbClasses(this.ifindex, QDISC_HANDLE);
    this.#known = new Map(found);
    return found;
  }

  /** As of the last reading. */
  get exists(): boolean {
    return this.#known.size > 0;
  }

  has(wanted: Map<number, WantedClass>): boolean {
    return [...wanted].every(([handle, htb]) => matches(this.#known.get(handle), htb));
  }

  /** HTB's root cannot be changed in place, so one that is there is kept. */
  async create(): Promise<void> {
    const root = (await listQdiscs()).find(({ ifindex, parent }) => ifindex === this.ifindex && parent === ROOT_PARENT);
    if (root?.kind !== 'htb' || root.handle !== QDISC_HANDLE) {
      await needing('HTB', 'CONFIG_NET_SCH_HTB', addHtbRoot(this.ifindex, QDISC_HANDLE, SYSTEM_CLASS & 0xffff));
    }
    await this.read();
  }

  /** Adds and changes. */
  async write(wanted: Map<number, WantedClass>): Promise<void> {
    for (const [handle, htb] of wanted) {
      const known = this.#known.get(handle);
      if (matches(known, htb)) continue;
      const moved = known !== undefined && known.parent !== htb.parent;
      if (moved) await this.remove(handle);
      await setHtbClass(this.ifindex, handle, htb);
      const had = moved ? 0 : (known?.leafHandle ?? 0);
      this.#known.set(handle, {
        ...htb,
        leafHandle: htb.leaf ? await setLeaf(this.ifindex, handle, htb.leaf, had) : 0,
      });
    }
  }

  /** Removes the classes that are not wanted, children first. Lanes go with their tenant. */
  async prune(wanted: Map<number, WantedClass>): Promise<void> {
    const unwanted = [...this.#known].filter(([handle, { parent }]) => !wanted.has(isLane(handle) ? parent : handle));
    unwanted.sort(([, a], [, b]) => b.parent - a.parent);
    for (const [handle] of unwanted) await this.remove(handle);
  }

  async remove(handle: number): Promise<void> {
    await deleteHtbClass(this.ifindex, handle);
    this.#known.delete(handle);
  }

  /** Resolves once none of the packets that are now in a class can leave it. */
  async drain(handle: number, leaf: Leaf): Promise<void> {
    if (await poll(DRAIN_MS, async () => !(await this.read()).get(handle)?.backlogBytes, 5)) return;
    await removeLeaf(this.ifindex, handle);
    await setLeaf(this.ifindex, handle, leaf, 0);
  }
}
