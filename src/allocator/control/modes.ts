/** The mode of the fabric, which its switches follow, and of each host. mode-change.ts changes them. */
import { findHostOrGateway, peerOf, type Fabric, type Host, type Port } from '../../model/fabric.js';
import type { Mode } from '../../protocol/mode.js';
import type { ModesRecord } from '../store/records.js';

/** Linux and Open vSwitch can clear the DSCP of what enters by a port. */
export const canScrub = ({ node }: Port) =>
  node.kind === 'switch' && (node.driver === 'linux' || node.driver === 'ovs');

export class Modes {
  constructor(
    readonly fabric: Mode,
    /** The hosts and gateways that have been given a mode of their own. */
    readonly own: ReadonlyMap<Host, Mode>,
    /** The first generation that tells of these modes. */
    readonly since: number,
  ) {}

  /** A store that has no record was made before there were modes, and so enforces. */
  static restore(fabric: Fabric, record: ModesRecord = { fabric: 'enforce', hosts: [] }): Modes {
    const own = record.hosts.flatMap(({ host: name, mode }) => {
      const host = findHostOrGateway(fabric, name);
      return host ? [[host, mode] as const] : [];
    });
    return new Modes(record.fabric, new Map(own), 1);
  }

  of(host: Host): Mode {
    return this.own.get(host) ?? this.fabric;
  }

  /** Whether the host's switches clear QShare's DSCPs from all that it sends while it does not enforce. */
  isScrubbed(host: Host): boolean {
    return this.fabric === 'enforce' && host.ports.map(peerOf).every(canScrub);
  }
}
