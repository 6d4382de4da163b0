/** What the schema cannot check of a fabric's gateways and services. */
import { FieldError, quote, type Path } from './errors.js';
import type { FabricSpec } from './fabric-schema.js';
import { matchOf, MAX_RULES, rulesOf } from './service.js';

/** A host has room for 64 routes, and the rest are for what QShare finds out by itself. */
const MAX_LISTED_SUBNETS = 32;
const MAX_GATEWAYS = 8;

export function checkOutside({ gateways = {}, inside = [] }: FabricSpec): void {
  if (Object.keys(gateways).length > MAX_GATEWAYS)
    throw new FieldError(['gateways'], `a fabric has at most ${MAX_GATEWAYS} gateways`);
  const listed = new Set([...inside, ...Object.values(gateways).flatMap(({ routes = [] }) => routes)]);
  if (listed.size > MAX_LISTED_SUBNETS) {
    const message = `inside and the gateways' routes list ${listed.size} subnets, and the limit is ${MAX_LISTED_SUBNETS}`;
    throw new FieldError([inside.length ? 'inside' : 'gateways'], message);
  }
}

export function checkServices({ services = {}, hosts }: FabricSpec): void {
  let rules = 0;
  for (const [name, service] of Object.entries(services)) {
    const fail = (steps: Path, message: string) =>
      new FieldError(['services', name, ...steps], `service "${name}" ${message}`);
    const match = matchOf(service);
    if ((match.tcp ?? match.udp ?? match.subnet ?? match.dscp) === undefined)
      throw fail([], 'matches nothing; give it a preset, or a match with tcp, udp, subnet or dscp');
    const members = service.hosts ?? Object.keys(hosts);
    const unknown = members.findIndex((host) => !Object.hasOwn(hosts, host));
    if (unknown >= 0) throw fail(['hosts', unknown], `lists ${quote(members[unknown] ?? '')}, which is not a host`);
    if (new Set(members).size < 2) throw fail(['hosts'], 'needs two hosts, since it covers traffic between its hosts');
    rules += rulesOf(match).length;
    if (rules > MAX_RULES)
      throw fail(['match'], `brings the services past ${MAX_RULES} rules; each range of ports in each subnet is one`);
  }
}

/** From the name that a host, a gateway or a switch had before, to the one that it has. */
export function renamesOf({ hosts, gateways = {}, switches }: FabricSpec): Map<string, string> {
  const sections = { hosts, gateways, switches };
  const renames = new Map<string, string>();
  for (const [section, nodes] of Object.entries(sections)) {
    for (const [name, { formerly }] of Object.entries<{ formerly?: string | undefined }>(nodes)) {
      if (formerly === undefined) continue;
      const namesake = Object.values(sections).some((each) => Object.hasOwn(each, formerly));
      const rival = namesake ? formerly : renames.get(formerly);
      if (rival)
        throw new FieldError(
          [section, name, 'formerly'],
          `${name} was formerly ${formerly}, but ${rival} has that name too`,
        );
      renames.set(formerly, name);
    }
  }
  return renames;
}
