/** The mode of the fabric, which its switches follow, and of each host. mode-change.ts changes them. */
import { findHostOrGateway, peerOf, type Fabric, type Host, type Port } from '../../model/fabric.js';
import type { Mode } from '../../protocol/mode.js';
import type { SwitchState } from '../../switches/driver.js';
import type { States } from '../peers/publisher.js';
import type { ModesRecord } from '../store/records.js';

/** Linux and Open vSwitch can clear the DSCP of what enters by a port. */
const canScrub = ({ node }: Port) => node.kind === 'switch' && (node.driver === 'linux' || node.driver === 'ovs');

export class Modes {
  fabric: Mode = 'enforce';
  /** The hosts and gateways that have been given a mode of their own. */
  own: ReadonlyMap<Host, Mode> = new Map();
  /** The first generation that tells of these modes. */
  since = 1;

  /** A store that has no record was made before there were modes, and so enforces. */
  constructor(fabric: Fabric, record: ModesRecord | undefined) {
    if (!record) return;
    this.fabric = record.fabric;
    this.own = new Map(
      record.hosts.flatMap(({ host: name, mode }) => {
        const host = findHostOrGateway(fabric, name);
        return host ? [[host, mode] as const] : [];
      }),
    );
  }

  of(host: Host): Mode {
    return this.own.get(host) ?? this.fabric;
  }

  /** Whether the host's switches clear QShare's DSCPs from all that it sends while it does not enforce. */
  isScrubbed(host: Host): boolean {
    return this.fabric === 'enforce' && host.ports.map(peerOf).every(canScrub);
  }

  /** `states` are those of a fabric that enforces everywhere. They stay whole, so that each part can check what it would need. */
  applyTo(states: States): States {
    return {
      ofHost: (host) => ({ ...states.ofHost(host), mode: this.of(host) }),
      ofSwitch: (device): SwitchState => {
        const state = states.ofSwitch(device);
        if (this.fabric !== 'enforce') return { ...state, isReleased: true };
        // A host that does not enforce lets its guests choose their DSCPs, and so their queues.
        const open = device.ports.filter((port) => {
          const { node } = peerOf(port);
          return canScrub(port) && node.kind === 'host' && this.of(node) !== 'enforce';
        });
        const isOpen = (name: string) => open.some((port) => port.name === name);
        return {
          ...state,
          ports: state.ports.map((port) => (isOpen(port.name) ? { ...port, untrusted: true } : port)),
        };
      },
    };
  }
}
