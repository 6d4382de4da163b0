/** For schedulers: on which hosts would one more VM of a tenant have its guarantee? */
import type { Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import { place } from '../../placement/place.js';
import { Shortage } from '../../placement/shortage.js';
import type { Room } from '../../protocol/api/answers.js';
import type { Admissions } from './admissions.js';

/** It reserves nothing, so another VM may take the room first. */
export function roomFor(admissions: Admissions, tenant: Tenant, candidates: Iterable<Host>, vms: number): Room {
  const room: Room = { hosts: [], refused: [] };
  const held = Object.fromEntries([...tenant.hosts].map(([{ name }, count]) => [name, count]));
  for (const host of candidates) {
    const hosts = { ...held, [host.name]: (tenant.hosts.get(host) ?? 0) + vms };
    const spec = { ...tenant.spec, vms: tenant.spec.vms + vms, hosts };
    try {
      admissions.rehearse((draft) => draft.replace(tenant, () => place(draft.ledger, spec, tenant)));
      room.hosts.push(host.name);
    } catch (error) {
      if (!(error instanceof Shortage)) throw error;
      room.refused.push({ host: host.name, reason: error.reason });
    }
  }
  return room;
}
