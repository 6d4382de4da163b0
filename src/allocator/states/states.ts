/**
 * allocator/states/ works out what each host and switch should have.
 *
 * A state depends on the situation alone, and not on which states were asked for before it. What is kept here only saves
 * work. A state is whole in every mode, so that a part that does not enforce can check what it would need.
 */
import { peerOf, type Host, type Port, type Switch } from '../../model/fabric.js';
import type { SwitchState } from '../../switches/driver.js';
import { canScrub } from '../control/modes.js';
import type { Situation } from '../control/situation.js';
import type { HostDesire } from '../peers/host-peer.js';
import type { Secrets } from '../rates/keys.js';
import { RateMaps } from '../rates/maps.js';
import { Coverage } from './coverage.js';
import { PortPlans } from './port-plans.js';
import { switchStateOf } from './switch-state.js';
import { namingOf, tenantsTaggedBy, termsOf, uplinksOf } from './terms.js';

export class States {
  readonly plans: PortPlans;
  readonly coverage: Coverage;
  readonly rateMaps: RateMaps;

  constructor(
    private readonly now: Situation,
    readonly secrets: Secrets,
  ) {
    this.plans = new PortPlans(now, ({ hosts }) => now.publisher.touch(hosts.keys()));
    this.coverage = new Coverage(now);
    this.rateMaps = new RateMaps(now, secrets);
  }

  /** The hosts whose states may have changed since the last call, for something that is not their own tenants'. */
  review(): Host[] {
    return [...this.coverage.review(), ...this.rateMaps.review()];
  }

  ofHost(host: Host): HostDesire {
    const { fabric, ledger, modes, timing } = this.now;
    const reaches = new Map(tenantsTaggedBy(ledger, host).map((each) => [each, this.coverage.reachOf(each, host)]));
    const tenants = [...reaches].map(([tenant, reach]) => {
      const express = this.plans.allowanceOf(tenant, host);
      return { ...termsOf(this.now, tenant, host), ...(express && { express }), ...reach };
    });
    const { rates, feedback, hostIps } = this.rateMaps.of(host, reaches);
    return {
      mode: modes.of(host),
      intervalMs: timing.intervalMs,
      probing: timing.probing,
      onDemand: timing.promotion === 'on-demand',
      ...uplinksOf(fabric, host),
      dscpPool: fabric.dscps.all,
      unreservedDscp: fabric.dscps.unreserved,
      tenants,
      steering: { ...this.coverage.steeringOf(host, tenants), hostIps },
      rates,
      feedback,
      ...namingOf(this.now, host),
    };
  }

  ofSwitch(device: Switch): SwitchState {
    const { ledger, inventory, modes } = this.now;
    const state = switchStateOf(
      ledger,
      device,
      (port) => this.plans.queuesAt(port),
      ({ spec }, host) => inventory.addressesOf(spec, host),
    );
    if (modes.fabric !== 'enforce') return { ...state, isReleased: true };
    // A host that does not enforce lets its guests choose their DSCPs, and so their queues.
    const isOpen = (port: Port) => {
      const { node } = peerOf(port);
      return canScrub(port) && node.kind === 'host' && modes.of(node) !== 'enforce';
    };
    const open = new Set(device.ports.filter(isOpen).map(({ name }) => name));
    return { ...state, ports: state.ports.map((port) => (open.has(port.name) ? { ...port, untrusted: true } : port)) };
  }
}
