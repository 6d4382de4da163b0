/** Tenants that should be on one tree and cannot be kept there. A tag must not go where routing would take it off that tree. */
import { choicesOf } from '../../binding/pins.js';
import type { Host, Port } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import type { Situation } from '../control/situation.js';

export interface Unpinned {
  /** The words that follow "It is not enforced, because". */
  cause: string;
  /** Nothing that leaves by these can be kept to them. */
  ports: Set<Port>;
  /** Nor can what goes to these. */
  addresses: Set<string>;
}

/** Undefined for a tenant that is pinned wherever it needs to be. */
export function unpinnedOf({ ledger, inventory, peers }: Situation, tenant: Tenant): Unpinned | undefined {
  const choices = choicesOf(ledger, tenant);
  if (!choices.length) return undefined;
  const hosts = [...tenant.hosts.keys()];
  const addressesOn = (host: Host) => inventory.addressesOf(tenant.spec, host);
  // A tunnel's outer address is what routes. It can be pinned if the tenant has declared one of its own.
  const tunnelling = hosts.find(
    (host) =>
      peers.host(host).report?.tunnels && !inventory.ownOf(host)?.ips.some((ip) => addressesOn(host).includes(ip)),
  );
  if (tunnelling) {
    const cause = `${tunnelling.name} sends it through a tunnel, which no route can keep on its tree`;
    return { cause, ports: new Set(choices), addresses: new Set() };
  }

  let unpinned: Unpinned | undefined;
  for (const port of choices) {
    const pin = port.node.kind === 'switch' && peers.switch(port.node).unpinned.find((each) => each.port === port.name);
    if (!pin) continue;
    const own = new Set(pin.addresses.length ? hosts.flatMap(addressesOn) : []);
    const addresses = pin.addresses.filter((address) => own.has(address));
    if (pin.addresses.length && !addresses.length) continue;
    const cause = `${port.node.name} cannot keep ${addresses[0] ? `what it sends to ${addresses[0]}` : 'it'} to ${port.name}`;
    unpinned ??= { cause, ports: new Set(), addresses: new Set() };
    if (!addresses.length) unpinned.ports.add(port);
    for (const address of addresses) unpinned.addresses.add(address);
  }
  return unpinned;
}
