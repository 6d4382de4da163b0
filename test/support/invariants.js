// The design's invariants, worked out without the code under test.
import assert from 'node:assert/strict';
import { Refusal } from '../../dist/model/errors.js';
import { atOnce } from '../../dist/model/work.js';
import { Ledger } from '../../dist/placement/ledger.js';
import { place } from '../../dist/placement/place.js';

export function admit(fabric, specs, ledger = new Ledger(fabric)) {
  const reasons = [];
  const tenants = specs.flatMap((spec) => {
    try {
      const tenant = atOnce(place(ledger, spec));
      ledger.reserve(tenant);
      return [tenant];
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      reasons.push(error.message);
      return [];
    }
  });
  return { ledger, tenants, reasons };
}

export const total = (values) => [...values].reduce((sum, value) => sum + value, 0);

export const hostsOf = ({ hosts }) => Object.fromEntries([...hosts].map(([{ name }, vms]) => [name, vms]));

export function switchNames({ links }) {
  const nodes = [...links.keys()].flatMap(({ ends }) => ends.map(({ node }) => node));
  return [...new Set(nodes.filter(({ kind }) => kind === 'switch').map(({ name }) => name))].sort();
}

/** The nodes that can be reached from `node` along the tenant's tree without crossing `cut`. */
function nodesBehind(tenant, node, cut) {
  const onward = node.ports.filter(({ link }) => link !== cut && tenant.links.has(link));
  return [
    node,
    ...onward.flatMap(({ link }) => nodesBehind(tenant, link.ends.find((end) => end.node !== node).node, link)),
  ];
}

/** Its links join `hosts`, and each has their hose in both directions: `exactly`, or at least. */
function assertHose(tenant, hosts, exactly) {
  const { vms, guarantee, inbound = guarantee, survivability, faultDomain } = tenant.spec;
  const vmsOn = (nodes) => total(nodes.map((node) => hosts.get(node) ?? 0));
  assert.equal(vmsOn(nodesBehind(tenant, [...hosts.keys()][0])), vms);
  for (const host of exactly ? hosts.keys() : []) {
    const rack = host.ports[0].link.ends.find(({ node }) => node !== host).node;
    const domain =
      faultDomain === 'rack' ? rack.ports.flatMap(({ link }) => link.ends.map(({ node }) => node)) : [host];
    assert(vmsOn(domain) <= (1 - survivability) * vms + 1e-6);
  }
  for (const [link, reservation] of tenant.links) {
    link.ends.forEach(({ node }, side) => {
      const near = vmsOn(nodesBehind(tenant, node, link));
      const owed = Math.min(near * guarantee, (vms - near) * inbound);
      assert(exactly ? owed > 0 && reservation[side] === owed : reservation[side] >= owed);
    });
  }
}

/** Each tenant that is not degraded has its hose on live links, the ledger is their sum, and nothing is overbooked. */
export function assertSound(ledger, tenants) {
  for (const tenant of tenants.filter(({ degraded }) => !degraded)) {
    assert(![...tenant.links.keys()].some((link) => ledger.dead.has(link)));
    // VMs that migrate do so one at a time, and the hose must hold after each.
    const hosts = new Map(tenant.hosts);
    const steps = (tenant.moves ?? []).flatMap((move) => Array(move.vms).fill(move));
    for (const { to } of steps) hosts.set(to, hosts.get(to) - 1);
    assertHose(tenant, hosts, !steps.length);
    for (const { from, to } of steps) {
      assertHose(tenant, hosts.set(from, hosts.get(from) - 1).set(to, hosts.get(to) + 1), false);
    }
  }
  for (const { link, side } of ledger.fabric.ports.values()) {
    const users = tenants.filter(({ links }) => links.has(link));
    const reserved = total(users.map(({ links }) => links.get(link)[side]));
    assert(reserved <= 0.95 * link.speedBps);
    assert.equal(ledger.freeBps(link, side), link.reservableBps - reserved);
    assert(
      ledger.tenantsOn(link).length === users.length && users.every((user) => ledger.tenantsOn(link).includes(user)),
    );
  }
  for (const host of ledger.fabric.hosts.values()) {
    const free = host.slots - total(tenants.map(({ hosts }) => hosts.get(host) ?? 0));
    assert(free >= 0 && free === ledger.freeSlots(host));
  }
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
