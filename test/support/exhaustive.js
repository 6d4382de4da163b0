// Placement by trying everything, on fabrics that are trees. It shares no code with the placement under test.
import { total } from './invariants.js';

const farEnd = (port) => port.link.ends.find((end) => end !== port);

/** The hosts on the side of the link that `port` is on. */
function hostsBehind(port) {
  const { node } = port;
  return node.kind === 'host'
    ? [node]
    : node.ports
        .filter((each) => each !== port)
        .map(farEnd)
        .flatMap(hostsBehind);
}

function* splits(hosts, vms, slotsOf) {
  if (!hosts.length) return vms === 0 && (yield []);
  for (let here = 0; here <= Math.min(vms, slotsOf(hosts[0])); here++) {
    for (const rest of splits(hosts.slice(1), vms - here, slotsOf)) yield here ? [[hosts[0], here], ...rest] : rest;
  }
}

/** Every placement of `spec` that fits beside `others`, with the bandwidth that it takes in both directions together. */
export function everyPlacement(fabric, others, spec) {
  const { vms, guarantee, inbound = guarantee, survivability, faultDomain } = spec;
  const ports = [...fabric.ports.values()].map((port) => ({
    behind: hostsBehind(port),
    free: port.link.reservableBps - total(others.map(({ links }) => links.get(port.link)?.[port.side] ?? 0)),
  }));
  const domains = faultDomain === 'rack' ? [...fabric.switches.values()] : [...fabric.hosts.values()];
  const members = (node) => (node.kind === 'host' ? [node] : node.ports.map((port) => farEnd(port).node));
  const slotsOf = (host) => host.slots - total(others.map(({ hosts }) => hosts.get(host) ?? 0));

  return [...splits([...fabric.hosts.values()], vms, slotsOf)].flatMap((pairs) => {
    const hosts = new Map(pairs);
    const on = (some) => total(some.map((host) => hosts.get(host) ?? 0));
    if (domains.some((domain) => vms - on(members(domain)) < survivability * vms - 1e-6)) return [];
    const needs = ports.map(({ behind }) => Math.min(on(behind) * guarantee, (vms - on(behind)) * inbound));
    return needs.every((bps, i) => bps <= ports[i].free) ? [{ hosts, bandwidth: total(needs) }] : [];
  });
}
