/** What each host and switch should have, given the tenants and their leases. */
import { tagOf } from '../binding/describe.js';
import { taggedBinding, type Leases } from '../binding/leases.js';
import { planPort, type Occupant } from '../binding/ports.js';
import { uplinkOf, type Link } from '../model/fabric.js';
import type { Ledger } from '../placement/ledger.js';
import type { HostDesire } from './host-peer.js';
import type { States } from './peers.js';

export function occupantsOf(ledger: Ledger, leases: Leases, link: Link): Occupant[] {
  return ledger.tenantsOn(link).map((tenant) => {
    const lease = leases.of(tenant);
    return { tenant, binding: lease?.binding, moving: lease?.phase !== 'dedicated' };
  });
}

/** What the allocator tells every host alike. */
export type HostPolicy = Pick<HostDesire, 'intervalMs' | 'probing' | 'onDemand'>;

export function statesOf(ledger: Ledger, leases: Leases, policy: HostPolicy): States {
  const { fabric } = ledger;
  return {
    ofHost(host) {
      const { name, link } = uplinkOf(host);
      return {
        ...policy,
        uplink: { name, speedBps: link.speedBps, systemBps: link.systemBps },
        dscpPool: fabric.dscps.all,
        unreservedDscp: fabric.dscps.unreserved,
        tenants: ledger.tenantsOn(host).map((tenant) => {
          const { queue, dscp } = tagOf(fabric, tenant, taggedBinding(leases.of(tenant)));
          return {
            name: tenant.spec.name,
            vms: tenant.hosts.get(host) ?? 0,
            dscp,
            reservationBps: tenant.links.get(link) ?? 0,
            guaranteeBps: tenant.spec.guarantee,
            limited: queue === 'shared',
          };
        }),
      };
    },
    ofSwitch: (device) => ({
      dscpPool: fabric.dscps.all,
      ports: device.ports.map(({ name, link }) => ({
        name,
        speedBps: link.speedBps,
        queues: planPort(fabric, link, device, occupantsOf(ledger, leases, link)).map(
          ({ kind, weight, dscp, index }) => ({ kind, weight, dscp, index }),
        ),
      })),
    }),
  };
}
