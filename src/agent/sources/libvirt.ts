/**
 * libvirt's status files. Its hook tells of a domain sooner, but only these tell of domains that are older than QShare,
 * of NICs that are hot-plugged, and of hooks that found the agent down.
 */
import { statSync, watch, type FSWatcher } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf } from '../../model/errors.js';
import type { Reading, VmSource } from './source.js';

export class LibvirtSource implements VmSource {
  /** libvirt replaces a file by renaming, so the folder's time tells of every change. */
  #stamp: number | undefined;
  #reading: Reading | undefined;
  #watcher: FSWatcher | undefined;

  /** libvirt writes a file some time after it has made the interfaces, so their link events come too early. */
  constructor(
    private readonly folder: string,
    private readonly onChange: () => void = () => undefined,
  ) {}

  async read(): Promise<Reading | undefined> {
    const stamp = statSync(this.folder, { throwIfNoEntry: false })?.ctimeMs;
    if (stamp === this.#stamp) return this.#reading;
    this.#watch();
    this.#reading = stamp === undefined ? undefined : await this.#readAll();
    this.#stamp = stamp;
    return this.#reading;
  }

  close(): void {
    this.#watcher?.close();
  }

  /** Watches anew, in case the folder has been replaced. */
  #watch(): void {
    const before = this.#watcher;
    try {
      this.#watcher = watch(this.folder, { persistent: false }, (_, name) => name?.endsWith('.xml') && this.onChange());
      this.#watcher.on('error', () => undefined);
    } catch {
      // With no folder, or no inotify to spare, it is still read at each interval.
    }
    before?.close();
  }

  async #readAll(): Promise<Reading> {
    const reading: Reading = { domains: [], isComplete: true, problems: [] };
    for (const name of (await readdir(this.folder)).filter((each) => each.endsWith('.xml'))) {
      try {
        const { parseDomain } = await import('./libvirt-xml.js');
        reading.domains.push(parseDomain(await readFile(join(this.folder, name))));
      } catch (error) {
        if (codeOf(error) === 'ENOENT') continue;
        reading.problems.push(`libvirt's ${name} is not attached: ${messageOf(error)}`);
        reading.isComplete = false;
      }
    }
    return reading;
  }
}
