/** Makes the tenants match a file, and writes the file that they match. */
import { omissionOf } from '../../binding/describe.js';
import { Refusal } from '../../model/errors.js';
import { tenantsFileOf } from '../../model/tenants/file.js';
import { isFromNeutron, withRulesOf } from '../../model/tenants/neutron.js';
import { checkTenant, namesOf, statedOf, type StatedTenant, type Tenant, type TenantSpec } from '../../model/tenant.js';
import { mapping, type Work } from '../../model/work.js';
import type { Draft } from '../../placement/draft.js';
import { place } from '../../placement/place.js';
import { Shortage } from '../../placement/shortage.js';
import type { Applied } from '../../protocol/api/answers.js';
import type { Control } from '../control/control.js';
import type { Admissions, Placer } from './admissions.js';
import { differencesOf, respecify } from './respecify.js';

/** A tenant that the file lists under a new name, with the old one among its aliases, is renamed. */
function counterpartOf({ tenants }: Control, spec: TenantSpec): Tenant | undefined {
  const [first, second] = namesOf(spec).flatMap((name) => tenants.get(name) ?? []);
  if (!second) return first;
  throw new Refusal(
    `tenant "${spec.name}" cannot stand for both "${first?.spec.name ?? ''}" and "${second.spec.name}"`,
  );
}

/** What a listed tenant is to become, and the keys in which that differs from what it is. */
function changeOf(control: Control, listed: TenantSpec) {
  const before = counterpartOf(control, listed);
  if (!before) return { before, spec: listed, keys: [] };
  const spec =
    isFromNeutron(before.spec) && isFromNeutron(listed)
      ? checkTenant(control.fabric, withRulesOf(statedOf(before.spec), statedOf(listed)))
      : listed;
  return { before, spec, keys: differencesOf(before.spec, spec) };
}

const isPrunable = ({ spec }: Tenant) => !spec.service && !isFromNeutron(spec);

/** As a file has them. A key that is not set is left out. */
function valuesOf(spec: TenantSpec, keys: (keyof StatedTenant)[]): Record<string, unknown> {
  const written = Object.entries(tenantsFileOf([statedOf(spec)]).tenants[0] ?? {});
  return Object.fromEntries(written.filter(([key]) => keys.some((each) => each === key)));
}

/** One tenant may need the room that a later one gives up, so those that do not fit are tried again. */
function* takeAll(steps: (() => unknown)[]): Work<void> {
  for (let waiting = steps; waiting.length;) {
    const refusals: Shortage[] = [];
    const left = yield* mapping(waiting, (step) => {
      try {
        step();
        return [];
      } catch (error) {
        if (!(error instanceof Shortage)) throw error;
        refusals.push(error);
        return [step];
      }
    });
    const refused = left.flat();
    if (refusals[0] && refused.length === waiting.length) throw refusals[0];
    waiting = refused;
  }
}

/** If not, the new tenants can be searched for ahead, with the same result. */
export function mayFreeRoom(control: Control, specs: TenantSpec[], prune: boolean): boolean {
  const changes = specs.map((spec) => changeOf(control, spec));
  const listed = new Set(changes.map(({ before }) => before));
  if (prune && [...control.tenants.values()].some((tenant) => isPrunable(tenant) && !listed.has(tenant))) return true;
  return changes.some(({ keys }) => keys.length);
}

export function apply(
  admissions: Admissions,
  specs: TenantSpec[],
  { prune = false, dryRun = false },
  placer: Placer = (spec) => place(admissions.control.ledger, spec),
): Promise<Applied> {
  return admissions.transactInSlices((draft) => applying(admissions.control, draft, specs, prune, placer), {
    isDryRun: dryRun,
  });
}

function* applying(control: Control, draft: Draft, specs: TenantSpec[], prune: boolean, placer: Placer): Work<Applied> {
  const pairs = yield* mapping(specs, (spec) => changeOf(control, spec));
  const listed = new Set(pairs.map(({ before }) => before));
  const unlisted = [...control.tenants.values()].filter((tenant) => !listed.has(tenant));
  const others = unlisted.filter(isPrunable);
  const fromNeutron = unlisted.filter(({ spec }) => !spec.service && isFromNeutron(spec));
  const added = pairs.filter(({ before }) => !before);
  const changed = pairs.flatMap(({ before, ...rest }) => (before && rest.keys.length ? { before, ...rest } : []));
  yield* mapping(prune ? others : [], (tenant) => draft.replace(tenant, () => undefined));
  yield* takeAll(
    changed.map(
      ({ before, spec }) =>
        () =>
          respecify(control, draft, before, spec),
    ),
  );
  yield* mapping(added, ({ spec }) => draft.replace(undefined, () => placer(spec)));
  const warnings = (yield* mapping(draft.changes.values(), ({ after }) => {
    const omission = after && omissionOf(control.fabric, after);
    return omission ? [{ name: after.spec.name, warnings: [omission.message] }] : [];
  })).flat();
  const namesIn = (list: { spec: TenantSpec }[]) => list.map(({ spec }) => spec.name);
  return {
    added: namesIn(added),
    changed: yield* mapping(changed, ({ before, spec, keys }) => ({
      name: spec.name,
      keys,
      from: valuesOf(before.spec, keys),
      to: valuesOf(spec, keys),
    })),
    removed: prune ? namesIn(others) : [],
    unchanged: namesIn(pairs.filter(({ before, keys }) => before && !keys.length)),
    kept: prune ? [] : namesIn(others),
    ...(warnings.length && { warnings }),
    ...(fromNeutron.length && { fromNeutron: namesIn(fromNeutron) }),
  };
}

/** With `withHosts`, a tenant that QShare placed is fixed where it is. A migration under way counts as not begun. */
export function exportTenants({ tenants }: Control, withHosts: boolean) {
  const stated = [...tenants.values()].flatMap(({ spec, hosts, moves = [] }) => {
    if (spec.service) return [];
    if (!withHosts || spec.hosts) return statedOf(spec);
    const counts = new Map(hosts);
    for (const { to, vms } of moves) counts.set(to, (counts.get(to) ?? 0) - vms);
    return { ...spec, hosts: Object.fromEntries([...counts].flatMap(([{ name }, vms]) => (vms ? [[name, vms]] : []))) };
  });
  return tenantsFileOf(stated);
}
