/** For schedulers: on which hosts would one more VM of a tenant have its guarantee? */
import type { Host } from '../../model/fabric.js';
import type { Work } from '../../model/work.js';
import { place } from '../../placement/place.js';
import { Shortage } from '../../placement/shortage.js';
import type { Room } from '../../protocol/api/answers.js';
import type { Situation } from '../control/situation.js';
import { findTenant } from './edits.js';
import { newDraft } from './vetting.js';

/** Nothing is reserved, so another VM may take the room first. */
export function* roomFor(now: Situation, name: string, candidates: Iterable<Host>, vms: number): Work<Room> {
  const room: Room = { hosts: [], refused: [] };
  const tenant = findTenant(now, name);
  const held = Object.fromEntries([...tenant.hosts].map(([each, count]) => [each.name, count]));
  for (const host of candidates) {
    const hosts = { ...held, [host.name]: (tenant.hosts.get(host) ?? 0) + vms };
    const spec = { ...tenant.spec, vms: tenant.spec.vms + vms, hosts };
    const draft = newDraft(now);
    try {
      yield* draft.replace(tenant, place(draft.ledger, spec, tenant));
      room.hosts.push(host.name);
    } catch (error) {
      if (!(error instanceof Shortage)) throw error;
      room.refused.push({ host: host.name, reason: error.reason });
      yield;
    }
  }
  return room;
}
