/** The files of a Proxmox VE cluster that say whose a guest is. */
import * as z from 'zod';
import { isUnicastMac } from '../../model/addresses.js';
import { nameField } from '../../model/input/fields.js';

/** A VM's NIC is a tap, and a container's a veth. */
export function nicOf(name: string): { guest: string; index: string } | undefined {
  const [, guest, index] = /^(?:tap|veth)([1-9]\d{2,8})i(\d+)$/.exec(name) ?? [];
  return guest && index ? { guest, index } : undefined;
}

/** The two ends of the veth that joins a NIC's firewall bridge to the real one. */
export const isFirewallLink = (name: string) => /^(fwln\d+i|fwpr\d+p)\d+$/.test(name);

/** From user.cfg: each guest's pool. As in Proxmox, the first pool that lists a guest has it. */
export function poolsOf(userConfig: string): Map<string, string> {
  const pools = new Map<string, string>();
  for (const line of userConfig.split('\n')) {
    const [kind, name, , guests = ''] = line.split(':').map((field) => field.trim());
    if (kind !== 'pool' || !name) continue;
    for (const guest of guests.split(/[\s,;]+/)) if (guest && !pools.has(guest)) pools.set(guest, name);
  }
  return pools;
}

/**
 * A nested pool has "." for "/". That must not lead into another pool's tenant, so of two pools that read alike, neither
 * gets the name unless it is the one that is not nested.
 */
export function tenantOf(pool: string, all: ReadonlySet<string>): { tenant: string } | { problem: string } {
  const flat = (name: string) => name.replaceAll('/', '.');
  const tenant = flat(pool);
  const twin = pool === tenant ? undefined : [...all].find((other) => other !== pool && flat(other) === tenant);
  if (twin) return { problem: `pools ${pool} and ${twin} would both be tenant "${tenant}"` };
  const { error } = nameField.safeParse(tenant);
  return error ? { problem: error.issues[0]?.message ?? '' } : { tenant };
}

export const poolNamesOf = (userConfig: string) =>
  new Set([...userConfig.matchAll(/^\s*pool\s*:\s*([^:\s]+)/gm)].map(([, name = '']) => name));

const vmListSchema = z.object({
  ids: z.record(z.string(), z.object({ node: z.string().regex(/^\w[\w.-]*$/), type: z.string() })).default({}),
});

/** From .vmlist: where each guest's configuration is. During a migration, that is still under the node that it leaves. */
export function configPathsOf(vmList: string): Map<string, string> {
  const { ids } = vmListSchema.parse(JSON.parse(vmList));
  return new Map(
    Object.entries(ids).map(([guest, { node, type }]) => [
      guest,
      `nodes/${node}/${type === 'qemu' ? 'qemu-server' : 'lxc'}/${guest}.conf`,
    ]),
  );
}

/** By a NIC's number. One that is being hot-plugged is only among the pending changes. Snapshots do not count. */
export function macsOf(config: string): Map<string, string> {
  const [current = '', ...sections] = config.split(/^(?=\[)/m);
  const pending = sections.find((section) => /^\[(pve:)?pending\]/i.test(section)) ?? '';
  const nics = `${pending}\n${current}`.matchAll(
    /^net(\d+):(?:.*,)?\s*\w+=((?:[\da-f]{2}:){5}[\da-f]{2})\s*(?:,|$)/gim,
  );
  return new Map(
    [...nics].flatMap(([, index = '', mac = '']) =>
      isUnicastMac(mac.toLowerCase()) ? [[index, mac.toLowerCase()]] : [],
    ),
  );
}

/** From .version: the counters that move when a pool or a guest's configuration does. Others move every few seconds. */
export function stampOf(version: string): string {
  const counters = z.record(z.string(), z.unknown()).parse(JSON.parse(version));
  return JSON.stringify([counters.starttime, counters.vmlist, counters['user.cfg']]);
}
