// The fabrics and tenants that the scenarios play on. Each is a function of the links' speed and the kind of switch.
import { racksFile, tenantOf } from '../../test/support/fabrics.js';

export const SERVICE_PORT = 6000;

const oneOn = (...hosts) => Object.fromEntries(hosts.map((host) => [host, 1]));
export const hostNames = (count) => Array.from({ length: count }, (_, i) => `h${i + 1}`);

function withGateway(file, gateway) {
  const link = { ends: ['fw1:eth0', 'tor1:swp48'], speed: file.links[0].speed };
  return { ...file, gateways: { fw1: gateway }, links: [...file.links, link] };
}

const serviceOf = (bps, hosts) => ({ store: { match: { tcp: SERVICE_PORT }, guarantee: `${bps}bit`, hosts } });

/**
 *   fw1 h1 h2 h3 -- tor1 ==== tor2 -- h4 h5 h6 h7
 *
 * Tenants and the service have reserved 84% of the trunk, and 74% of the link to h7. The gateway has no agent.
 */
export function twoRacks(speedBps, device) {
  const part = (percent) => (percent * speedBps) / 100;
  const services = serviceOf(part(2), ['h3', 'h7']);
  return {
    file: withGateway(racksFile([3, 4], { speed: `${speedBps}bit`, device, services }), { agent: false }),
    tenants: [
      tenantOf('big', part(60), oneOn('h1', 'h7')),
      tenantOf('many', part(5), oneOn(...hostNames(7))),
      tenantOf('web', part(5), oneOn('h2', 'h7')),
      tenantOf('site', part(1), oneOn('h3'), { outside: `${part(2)}bit` }),
      tenantOf('small', part(2), oneOn('h2', 'h7')),
    ],
  };
}

/** Two hosts and a gateway that has an agent. */
export function site(speedBps, device) {
  const services = serviceOf(0.05 * speedBps, ['h1', 'h2']);
  return {
    file: withGateway(racksFile([2], { speed: `${speedBps}bit`, device, services }), { agent: true }),
    tenants: [
      tenantOf('site', 0.01 * speedBps, oneOn('h1'), { outside: `${0.6 * speedBps}bit` }),
      tenantOf('crowd', 0.01 * speedBps, oneOn('h1', 'h2')),
    ],
  };
}

/** Ten hosts with a VM of each of six tenants, and a tenant that is owed 80%. */
export function crowd(speedBps, device) {
  return {
    file: racksFile([11], { speed: `${speedBps}bit`, device }),
    tenants: [
      tenantOf('big', 0.8 * speedBps, oneOn('h1', 'h11')),
      ...[1, 2, 3, 4, 5, 6].map((n) => tenantOf(`crowd${n}`, 1e4, oneOn(...hostNames(10)))),
    ],
  };
}
