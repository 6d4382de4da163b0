/** What each host and switch should have, given the tenants and their leases. */
import { classMapOf } from '../binding/classes.js';
import { tagOf } from '../binding/describe.js';
import { taggedBinding, type Leases } from '../binding/leases.js';
import { pinsOf, type AddressesOf } from '../binding/pins.js';
import { planPort, type Occupant } from '../binding/ports.js';
import { hasLoops, uplinkOf, type Host, type Link } from '../model/fabric.js';
import { namedVmsOn, reservedAt, vmHose } from '../model/hose.js';
import type { Tenant } from '../model/tenant.js';
import type { Ledger } from '../placement/ledger.js';
import type { HostDesire } from './host-peer.js';
import type { States } from './peers.js';

export function occupantsOf(ledger: Ledger, leases: Leases, link: Link): Occupant[] {
  return ledger.tenantsOn(link).map((tenant) => {
    const lease = leases.of(tenant);
    return { tenant, binding: lease?.binding, moving: lease?.phase !== 'dedicated' };
  });
}

function guaranteesOf(tenant: Tenant, host: Host) {
  const { spec } = tenant;
  const usual = { guaranteeBps: spec.guarantee, inboundBps: spec.inbound };
  if (!spec.vmGuarantees) return usual;
  return {
    ...usual,
    leastInboundBps: Math.min(
      ...[undefined, ...Object.values(spec.vmGuarantees)].map((own) => vmHose(spec, own).inBps),
    ),
    namedVms: namedVmsOn(tenant, host).map(([name, hose]) => ({
      name,
      guaranteeBps: hose.outBps,
      inboundBps: hose.inBps,
    })),
  };
}

/** What the allocator tells every host alike. */
export type HostPolicy = Pick<HostDesire, 'intervalMs' | 'probing' | 'onDemand'>;

export function statesOf(
  ledger: Ledger,
  leases: Leases,
  policy: HostPolicy,
  addressesOf: AddressesOf = () => [],
): States {
  const { fabric } = ledger;
  return {
    ofHost(host) {
      const uplink = uplinkOf(host);
      const { name, link } = uplink;
      return {
        ...policy,
        uplink: { name, speedBps: link.speedBps, systemBps: link.systemBps },
        dscpPool: fabric.dscps.all,
        unreservedDscp: fabric.dscps.unreserved,
        tenants: ledger.tenantsAt(host).map((tenant) => {
          const { queue, dscp } = tagOf(fabric, tenant, taggedBinding(leases.of(tenant)));
          return {
            name: tenant.spec.name,
            vms: tenant.hosts.get(host) ?? 0,
            dscp,
            reservationBps: reservedAt(tenant, uplink),
            ...guaranteesOf(tenant, host),
            limited: queue === 'shared',
          };
        }),
      };
    },
    ofSwitch: (device) => ({
      dscpPool: fabric.dscps.all,
      classes: classMapOf(fabric.dscps, device),
      pins: hasLoops(fabric) ? pinsOf(ledger, device, addressesOf) : undefined,
      ports: device.ports.map((port) => ({
        name: port.name,
        speedBps: port.link.speedBps,
        queues: planPort(fabric, port, device, occupantsOf(ledger, leases, port.link)).map(
          ({ kind, weight, dscp, index }) => ({ kind, weight, dscp, index }),
        ),
      })),
    }),
  };
}
