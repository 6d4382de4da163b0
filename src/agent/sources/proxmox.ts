/**
 * Proxmox VE. A guest runs here if its interfaces do, and its tenant is its pool. Nothing in its own configuration has a
 * say in that, since its owner may edit it.
 */
import { readdir, readFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../../model/errors.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';
import { configPathsOf, macsOf, nicOf, poolNamesOf, poolsOf, stampOf, tenantOf } from './proxmox-files.js';
import type { Reading, VmSource } from './source.js';

/** The folder is served by a daemon, which can hang. The agent must go on enforcing meanwhile. */
const PATIENCE_MS = 500;

/** The UUID ends in the guest's number, so an operator can read that off. */
const uuidOf = (guest: string) => `00000000-0000-4000-8000-${guest.padStart(12, '0')}`;

const failure = (cause: string): Reading => ({
  domains: [],
  isComplete: false,
  problems: [`cannot read Proxmox's pools, so guests keep the tenants that they have: ${cause}`],
});

const HUNG = failure('pve-cluster does not answer');

export class ProxmoxSource implements VmSource {
  #isPresent: boolean | undefined;
  #last: { stamp: string; reading: Reading } | undefined;
  #underWay: Promise<Reading> | undefined;

  constructor(private readonly folder: string) {}

  async read(interfaces: NetworkInterface[]): Promise<Reading | undefined> {
    // Asking the parent folder cannot hang.
    this.#isPresent ??= (await readdir(dirname(this.folder)).catch((): string[] => [])).includes(basename(this.folder));
    if (!this.#isPresent) return undefined;
    if (this.#underWay) return HUNG;
    const names = interfaces.flatMap(({ name }) => (nicOf(name) ? name : []));
    this.#underWay = this.#readIfChanged(names)
      .catch((error: unknown) => failure(messageOf(error)))
      .finally(() => (this.#underWay = undefined));
    return Promise.race([this.#underWay, sleep(PATIENCE_MS, HUNG, { ref: false })]);
  }

  #text(path: string): Promise<string> {
    return readFile(join(this.folder, path), 'utf8');
  }

  /** A new cluster has no user.cfg, and a guest's configuration moves at the end of a migration. */
  #textIfAny(path: string | undefined): Promise<string> {
    if (path === undefined) return Promise.resolve('');
    return this.#text(path).catch((error: unknown) => {
      if (codeOf(error) === 'ENOENT') return '';
      throw error;
    });
  }

  async #readIfChanged(names: string[]): Promise<Reading> {
    const stamp = [stampOf(await this.#text('.version')), ...names].join();
    if (stamp !== this.#last?.stamp) this.#last = { stamp, reading: await this.#readAll(names) };
    return this.#last.reading;
  }

  async #readAll(names: string[]): Promise<Reading> {
    const userConfig = await this.#textIfAny('user.cfg');
    // This fails while the folder is not mounted, so an absent user.cfg was really absent.
    const paths = configPathsOf(await this.#text('.vmlist'));
    const pools = poolsOf(userConfig);
    const poolNames = poolNamesOf(userConfig);
    const reading: Reading = { domains: [], isComplete: true, problems: [] };
    for (const guest of new Set(names.flatMap((name) => nicOf(name)?.guest ?? []))) {
      const pool = pools.get(guest);
      const owner = pool === undefined ? undefined : tenantOf(pool, poolNames);
      if (owner && 'problem' in owner) reading.problems.push(`guest ${guest} is not attached: ${owner.problem}`);
      const tenant = owner && 'tenant' in owner ? owner.tenant : undefined;
      const macs = macsOf(await this.#textIfAny(tenant && paths.get(guest)));
      const interfaces = names.filter((name) => nicOf(name)?.guest === guest);
      const declared = interfaces.flatMap((name) => {
        const mac = macs.get(nicOf(name)?.index ?? '');
        return mac ? [[name, [mac]] as [string, string[]]] : [];
      });
      reading.domains.push({
        id: uuidOf(guest),
        tenant,
        isImplied: true,
        hasFixedNames: true,
        interfaces,
        macs: Object.fromEntries(declared),
      });
    }
    return reading;
  }
}
