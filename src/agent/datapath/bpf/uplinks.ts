/**
 * An HTB on each of the host's links. Each holds a shared tenant to its rate on that link alone. So where there are
 * several, the programs also police each such class over all of them, by the caps that are written here. On one link, only
 * the classes that split GSO packets have a cap, against floods of those.
 */
import { MIN_RATE_BPS } from '../../../model/rate.js';
import { linksOf, type HostSettings, type LinkSettings } from '../datapath.js';
import type { FoundClass } from '../netlink/htb.js';
import { lentLeaf, type WantedClass } from './classes.js';
import { Queues } from './queues.js';
import { setWord, type Maps } from './records.js';

export type Classes = Map<number, WantedClass>;
export type ClassesOf = (link: LinkSettings) => Classes;

/** No class has this number, so its cap is the number of links that the caps cover, or 0 for none. */
const CAPPED_LINKS = 0;

export class Uplinks {
  #links: { settings: LinkSettings; queues: Queues }[] = [];
  readonly #caps = new Map<number, number>();

  constructor(private readonly maps: Maps) {}

  /** As of the last reading, some link has classes. */
  get exist(): boolean {
    return this.#queued.length > 0;
  }

  follow(host: HostSettings | undefined): void {
    this.#links = (host ? linksOf(host) : []).map((settings) => ({
      settings,
      queues: this.#find(settings.ifindex)?.queues ?? new Queues(settings.ifindex),
    }));
    if (this.#links.length < 2) this.#setCap(CAPPED_LINKS, 0);
  }

  /** Each class's counts are summed over the links. */
  async read(): Promise<Map<number, FoundClass>> {
    const [sums = new Map<number, FoundClass>(), ...others] = await Promise.all(
      this.#links.map(({ queues }) => queues.read()),
    );
    for (const [handle, found] of others.flatMap((classes) => [...classes])) {
      const sum = sums.get(handle);
      if (!sum) sums.set(handle, found);
      else for (const count of ['backlogBytes', 'drops', 'overlimits'] as const) sum[count] += found[count];
    }
    return sums;
  }

  /** The links that have all their classes. */
  complete(classesOf: ClassesOf): number[] {
    return this.#links
      .filter(({ settings, queues }) => queues.has(classesOf(settings)))
      .map(({ settings }) => settings.ifindex);
  }

  /** The links that have any. */
  get begun(): number[] {
    return this.#queued.map(({ settings }) => settings.ifindex);
  }

  async start(ifindex: number, classesOf: ClassesOf): Promise<void> {
    const link = this.#find(ifindex);
    if (!link) throw new Error("cannot add the qdisc: the device is not QShare's uplink");
    const classes = classesOf(link.settings);
    await link.queues.create();
    await link.queues.write(classes);
    await link.queues.prune(classes);
    this.#setCaps(classes);
  }

  async write(classesOf: ClassesOf): Promise<void> {
    for (const { settings, queues } of this.#queued) {
      const classes = classesOf(settings);
      await queues.write(classes);
      this.#setCaps(classes);
    }
  }

  async prune(classesOf: ClassesOf): Promise<void> {
    for (const { settings, queues } of this.#queued) await queues.prune(classesOf(settings));
  }

  async drain(handle: number): Promise<void> {
    await Promise.all(this.#queued.map(({ settings, queues }) => queues.drain(handle, lentLeaf(settings))));
  }

  get #queued() {
    return this.#links.filter(({ queues }) => queues.exists);
  }

  #find(ifindex: number) {
    return this.#links.find(({ settings }) => settings.ifindex === ifindex);
  }

  #setCaps(classes: Classes): void {
    const hasSeveral = this.#links.length > 1;
    for (const [handle, { capBps, leaf }] of classes)
      this.#setCap(handle & 0xffff, capBps && (hasSeveral || leaf?.split) ? Math.max(MIN_RATE_BPS, capBps) : 0);
    if (hasSeveral) this.#setCap(CAPPED_LINKS, this.#links.length);
  }

  #setCap(minor: number, bps: number): void {
    if (this.#caps.get(minor) !== bps) setWord(this.maps.caps, minor, bps);
    this.#caps.set(minor, bps);
  }
}
