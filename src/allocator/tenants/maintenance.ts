/** What an operator does to a running fabric: migrations, drains, and taking things out of service. */
import type * as z from 'zod';
import { describeMove } from '../../binding/describe.js';
import { InputError, NotFound, quote } from '../../model/errors.js';
import { findNode, nameOf, type Fabric, type Host } from '../../model/fabric.js';
import type { Work } from '../../model/work.js';
import type { Draft } from '../../placement/draft.js';
import { evacuate, migrate, type Migration } from '../../placement/migration.js';
import { Shortage } from '../../placement/shortage.js';
import type { Drain, Impact, Relocation } from '../../protocol/api/answers.js';
import type { drainSchema, migrationSchema } from '../../protocol/api/requests.js';
import type { Situation } from '../control/situation.js';
import type { Admissions } from './admissions.js';
import { findTenant } from './edits.js';

export function hostOf(fabric: Fabric, name: string): Host {
  const host = fabric.hosts.get(name);
  if (!host) throw new NotFound(`there is no host ${quote(name)}`);
  return host;
}

function relocationOf({ tenant, moves }: Migration): Relocation {
  return { tenant: tenant.spec.name, moves: moves.map(describeMove), pending: tenant.moves !== undefined };
}

export function* beginMigration(
  situation: Situation,
  draft: Draft,
  name: string,
  request: z.output<typeof migrationSchema>,
): Work<Relocation> {
  const { fabric } = situation;
  const { vms, vm, now } = request;
  const tenant = findTenant(situation, name);
  const from = hostOf(fabric, request.from);
  const to = request.to === undefined ? undefined : hostOf(fabric, request.to);
  if (vm !== undefined && !to) throw new InputError('a VM with a guarantee of its own is pinned, so name its new host');
  if (to) return relocationOf(yield* migrate(draft, tenant, { from, to, vms, vm }, !now));
  return relocationOf(yield* evacuate(draft, tenant, new Map([[from, vms]]), !now));
}

/** The hosts take no more VMs. The VMs that can leave are given new hosts, whether or not the others can. */
export function drain(admissions: Admissions, { names, now }: z.output<typeof drainSchema>): Promise<Drain> {
  const hosts = new Set(names.map((name) => hostOf(admissions.control.fabric, name)));
  function* relocate({ tenants }: Situation, draft: Draft): Work<Drain> {
    const result: Drain = { relocations: [], stuck: [] };
    for (const tenant of tenants.values()) {
      const leaving = new Map([...tenant.hosts].filter(([host]) => hosts.has(host)));
      if (!leaving.size || tenant.spec.service) continue;
      const { moves = [] } = tenant;
      const underWay = (host: Host) => moves.reduce((sum, { from, vms }) => sum + (from === host ? vms : 0), 0);
      const live = !now && ![...leaving.keys()].some((host) => draft.ledger.isCutOff(host));
      try {
        const repeated = [...leaving].every(([host, vms]) => underWay(host) === vms);
        result.relocations.push(
          relocationOf(repeated ? { tenant, moves } : yield* evacuate(draft, tenant, leaving, live)),
        );
      } catch (error) {
        if (!(error instanceof Shortage)) throw error;
        result.stuck.push({ tenant: tenant.spec.name, reason: error.reason });
      }
      yield;
    }
    return result;
  }
  return admissions.transact(relocate, {
    outages: ({ draining }) => ({ draining: [...new Set([...draining, ...names])] }),
  });
}

export function undrain(admissions: Admissions, names: string[]): Promise<Impact> {
  return admissions.repair(({ draining }) => {
    for (const name of names) if (!draining.includes(name)) hostOf(admissions.control.fabric, name);
    return { draining: draining.filter((name) => !names.includes(name)) };
  });
}

/** Each name is a host, a switch, or either port of a link. */
export function setDown(admissions: Admissions, names: string[], isDown: boolean): Promise<Impact> {
  const { fabric } = admissions.control;
  return admissions.repair(({ down }) => {
    const meant = names.flatMap((name) => {
      const link = fabric.ports.get(name)?.link;
      if (link) return isDown ? nameOf(link) : link.ends.map(({ id }) => id);
      if (findNode(fabric, name) || down.includes(name)) return name;
      throw new NotFound(`there is no host, switch or port ${quote(name)}`);
    });
    const others = down.filter((name) => !meant.includes(name));
    return { down: isDown ? [...others, ...new Set(meant)] : others };
  });
}
