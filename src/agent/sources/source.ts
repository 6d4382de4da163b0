import type { NetworkInterface } from '../datapath/netlink/route.js';
import type { Domain } from './domain.js';

export interface Reading {
  domains: Domain[];
  /** Otherwise a domain that is not listed may be running all the same. */
  isComplete: boolean;
  problems: string[];
}

/** Something that knows which guests run on this host, and whose they are. */
export interface VmSource {
  /**
   * Called at every change of the network, and at each interval. It gives the same object for as long as nothing has
   * changed, and undefined on a host that does not have this source.
   */
  read(interfaces: NetworkInterface[]): Promise<Reading | undefined>;
  close?(): void;
}
