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
import type { Situation } from '../control/situation.js';
import { differencesOf, respecify } from './edits.js';

/** A tenant that the file lists under a new name, with the old one among its aliases, is renamed. */
function counterpartOf({ tenants }: Situation, spec: TenantSpec): Tenant | undefined {
  const [first, second] = namesOf(spec).flatMap((name) => tenants.get(name) ?? []);
  if (!second) return first;
  throw new Refusal(
    `tenant "${spec.name}" cannot stand for both "${first?.spec.name ?? ''}" and "${second.spec.name}"`,
  );
}

/** What a listed tenant is to become, and the keys in which that differs from what it is. */
function changeOf(now: Situation, listed: TenantSpec) {
  const before = counterpartOf(now, listed);
  if (!before) return { before, spec: listed, keys: [] };
  const spec =
    isFromNeutron(before.spec) && isFromNeutron(listed)
      ? checkTenant(now.fabric, withRulesOf(statedOf(before.spec), statedOf(listed)))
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
function* respecifyAll(now: Situation, draft: Draft, changes: { before: Tenant; spec: TenantSpec }[]): Work<void> {
  for (let waiting = changes; waiting.length;) {
    const refused: typeof changes = [];
    let firstRefusal: Shortage | undefined;
    for (const change of waiting) {
      try {
        yield* respecify(now, draft, change.before, change.spec);
      } catch (error) {
        if (!(error instanceof Shortage)) throw error;
        firstRefusal ??= error;
        refused.push(change);
        yield;
      }
    }
    if (firstRefusal && refused.length === waiting.length) throw firstRefusal;
    waiting = refused;
  }
}

export function* apply(now: Situation, draft: Draft, specs: TenantSpec[], prune: boolean): Work<Applied> {
  const pairs = yield* mapping(specs, (spec) => changeOf(now, spec));
  const listed = new Set(pairs.map(({ before }) => before));
  const unlisted = [...now.tenants.values()].filter((tenant) => !listed.has(tenant));
  const others = unlisted.filter(isPrunable);
  const fromNeutron = unlisted.filter(({ spec }) => !spec.service && isFromNeutron(spec));
  const added = pairs.filter(({ before }) => !before);
  const changed = pairs.flatMap(({ before, ...rest }) => (before && rest.keys.length ? { before, ...rest } : []));
  yield* mapping(prune ? others : [], (tenant) => draft.set(tenant, undefined));
  yield* respecifyAll(now, draft, changed);
  for (const { spec } of added) yield* draft.replace(undefined, place(draft.ledger, spec));
  const warnings = (yield* mapping(draft.changes.values(), ({ after }) => {
    const omission = after && omissionOf(now.fabric, after);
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
export function exportTenants({ tenants }: Situation, withHosts: boolean) {
  const stated = [...tenants.values()].flatMap(({ spec, hosts, moves = [] }) => {
    if (spec.service) return [];
    if (!withHosts || spec.hosts) return statedOf(spec);
    const counts = new Map(hosts);
    for (const { to, vms } of moves) counts.set(to, (counts.get(to) ?? 0) - vms);
    return { ...spec, hosts: Object.fromEntries([...counts].flatMap(([{ name }, vms]) => (vms ? [[name, vms]] : []))) };
  });
  return tenantsFileOf(stated);
}
