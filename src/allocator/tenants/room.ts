/** For schedulers: on which hosts would one more VM of a tenant have its guarantee? */
import type { Host } from '../../model/fabric.js';
import { place } from '../../placement/place.js';
import { Shortage } from '../../placement/shortage.js';
import type { Room } from '../../protocol/api/answers.js';
import { mapInSlices } from '../../system/time.js';
import type { Admissions } from './admissions.js';

/** It reserves nothing, so another VM may take the room first. */
export async function roomFor(
  admissions: Admissions,
  name: string,
  candidates: Iterable<Host>,
  vms: number,
): Promise<Room> {
  const room: Room = { hosts: [], refused: [] };
  await mapInSlices(candidates, (host) => {
    const tenant = admissions.findTenant(name);
    const held = Object.fromEntries([...tenant.hosts].map(([each, count]) => [each.name, count]));
    const hosts = { ...held, [host.name]: (tenant.hosts.get(host) ?? 0) + vms };
    const spec = { ...tenant.spec, vms: tenant.spec.vms + vms, hosts };
    try {
      admissions.rehearse((draft) => draft.replace(tenant, () => place(draft.ledger, spec, tenant)));
      room.hosts.push(host.name);
    } catch (error) {
      if (!(error instanceof Shortage)) throw error;
      room.refused.push({ host: host.name, reason: error.reason });
    }
  });
  return room;
}
