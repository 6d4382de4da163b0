// The design's invariants, worked out without the code under test.
import assert from 'node:assert/strict';
import { Refusal } from '../../dist/model/errors.js';
import { Ledger } from '../../dist/placement/ledger.js';
import { place } from '../../dist/placement/place.js';

export function admit(fabric, specs, ledger = new Ledger(fabric)) {
  const tenants = specs.flatMap((spec) => {
    try {
      const tenant = place(ledger, spec);
      ledger.reserve(tenant);
      return [tenant];
    } catch (error) {
      if (error instanceof Refusal) return [];
      throw error;
    }
  });
  return { ledger, tenants };
}

export const total = (values) => [...values].reduce((sum, value) => sum + value, 0);

/** VMs that can be reached from `node` along the tenant's tree without crossing `cut`. */
export function vmsBehind(tenant, node, cut) {
  const beyond = node.ports
    .filter(({ link }) => link !== cut && tenant.links.has(link))
    .map(({ link }) => vmsBehind(tenant, link.ends.find((end) => end.node !== node).node, link));
  return (tenant.hosts.get(node) ?? 0) + total(beyond);
}

export function assertWeightsKeepPromise({ port, speed, queues }, maxWeight) {
  const weights = total(queues.map(({ weight }) => weight));
  for (const { weight, reserved } of queues) {
    assert(Number.isInteger(weight) && weight >= 1 && weight <= maxWeight, `${port} has weight ${weight}`);
    assert(BigInt(weight) * BigInt(speed) >= BigInt(reserved) * BigInt(weights), `${port} gives under ${reserved}`);
  }
}

/** `bindings` are those that are in use at one moment. */
export function assertExclusive(fabric, bindings) {
  for (const link of fabric.links) {
    const here = bindings.filter(({ queues }) => queues.has(link));
    const queues = here.map((binding) => binding.queues.get(link));
    assert.equal(new Set(queues).size, here.length, 'two tenants have one queue');
    assert.equal(new Set(here.map(({ dscp }) => dscp)).size, here.length, 'two tenants have one DSCP');
    assert(queues.every((queue) => queue >= 1 && queue <= link.dedicatedQueues));
    assert(here.every(({ dscp }) => fabric.dscps.dedicated.includes(dscp)));
  }
}
