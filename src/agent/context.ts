import type { Address } from '../protocol/messages.js';
import type { AgentChannel } from '../protocol/transport.js';
import type { Logger } from '../system/log.js';
import type { Serial } from '../system/serial.js';
import type { Datapath } from './datapath/datapath.js';
import type { Keeper } from './keeper.js';
import type { HostNetwork } from './links/network.js';
import type { RunningDomains } from './sources/domains.js';

export interface AgentOptions {
  host: string;
  stateDir: string;
  replaceQdisc: boolean;
  /** Where other agents reach this one, if not at the uplink's address. */
  feedback?: Address | undefined;
  /** Where libvirt keeps the status of its running domains. */
  libvirtDir: string;
  /** Where Proxmox VE mounts its cluster's files. */
  proxmoxDir?: string | undefined;
  ovsdb?: string | undefined;
}

/** What the parts of one agent share. */
export interface Context {
  options: AgentOptions;
  datapath: Datapath;
  channel: AgentChannel;
  log: Logger;
  keeper: Keeper;
  network: HostNetwork;
  domains: RunningDomains;
  /** Whatever uses the datapath takes its turn here. */
  jobs: Serial;
}
