/** VMs and traffic that no reservation covers. */
import { omissionOf } from '../../binding/describe.js';
import type { Tenant } from '../../model/tenant.js';
import { count } from '../../placement/shortage.js';
import type { Status, Uncovered } from '../../protocol/api/answers.js';
import type { KnownVm } from '../../protocol/messages.js';
import type { Problem } from '../../protocol/problems/problem.js';
import type { View } from './view.js';

const idOf = ({ id, domain, vm }: KnownVm) => id ?? domain?.id ?? vm ?? 'a VM';

/** One for each guest, with the earliest to have started first. */
function guestsOf(listed: KnownVm[]): string[] {
  listed.sort((a, b) => (a.domain?.sinceMs ?? 0) - (b.domain?.sinceMs ?? 0));
  return [...new Map(listed.map((vm) => [vm.domain?.id ?? vm, idOf(vm)])).values()];
}

/** Of a tenant with a number of VMs. The NICs of one guest may share a place. */
function beyondPlaces(view: View, { spec, hosts }: Tenant): Uncovered[] {
  const everywhere = new Set([...hosts.keys(), ...view.inventory.hostsOf(spec.name)]);
  return [...everywhere].flatMap((host) => {
    if (host.gateway ?? view.ledger.isCutOff(host)) return [];
    const places = hosts.get(host) ?? 0;
    const listed = view.inventory.vmsOf(spec.name, host);
    if (listed.length <= places) return [];
    const guests = guestsOf(listed);
    const reason = `has ${places ? count(places, 'place') : 'no place'} on ${host.name}, and ${count(guests.length, 'VM')} there`;
    return guests.slice(places).map((vm) => ({ host: host.name, vm, reason }));
  });
}

export function uncoveredOf(view: View, tenant: Tenant): Uncovered[] {
  const { name, covered, service } = tenant.spec;
  if (service) return [];
  return [
    ...(covered ? view.follower.uncoveredOf(tenant) : beyondPlaces(view, tenant)),
    ...[...view.peers.withUnenforceable].flatMap((host) =>
      (view.peers.host(host).report?.unenforceable ?? [])
        .filter((each) => view.inventory.nameOf(each.tenant) === name)
        .map(({ vm, reason }) => ({ host: host.name, vm, reason: `cannot be enforced on that interface: ${reason}` })),
    ),
  ];
}

/** The directions and kinds of traffic that its terms leave out. */
export function notCoveredOf({ fabric }: View, tenant: Tenant): Problem[] {
  const omission = omissionOf(fabric, tenant);
  if (omission) return [omission];
  const message =
    'Its guarantee is for traffic between its own VMs. Its traffic to and from the Internet is best effort.';
  return (tenant.spec.outside ?? tenant.spec.service) ? [] : [{ code: 'no-outside', message }];
}

/** A pool or a project that is no tenant has been promised nothing, so its VMs do not count. */
export function straysOf({ inventory, tenants, ledger }: View): Status['strays'] {
  return inventory.tenants.flatMap((tenant) =>
    (tenants.has(tenant) ? [] : inventory.hostsOf(tenant)).flatMap((host) =>
      inventory
        .vmsOf(tenant, host)
        .filter(({ domain }) => !domain?.isImplied && !ledger.isCutOff(host))
        .map((vm) => ({ tenant, host: host.name, vm: idOf(vm) })),
    ),
  );
}
