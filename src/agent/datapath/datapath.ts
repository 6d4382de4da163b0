/**
 * agent/datapath/ drives the code that enforces in the kernel, which is the module or eBPF.
 *
 * What the agent asks of the kernel, whichever code does the work there.
 */
import { isDeepStrictEqual } from 'node:util';
import { QS_CLASS_MAJOR } from '../../model/kernel/constants.js';
import { MAX_RATE_BPS } from '../../model/rate.js';
import type { Allowance } from '../../protocol/messages.js';
import type { Qdisc } from './netlink/tc.js';
import type { RateCounters } from './rates.js';
import type { AddressEntry, Sightings, Steering } from './steering.js';

export const DATAPATHS = ['kmod', 'bpf'] as const;
export type DatapathName = (typeof DATAPATHS)[number];

/** The major number of the uplink's root qdisc, which reads "QS". */
export const QDISC_HANDLE = QS_CLASS_MAJOR;

/** A device that has a scheduler. */
export interface LinkSettings {
  ifindex: number;
  speedBps: number;
  /** What the wire spends on each frame, besides the frame. */
  framingBytes: number;
}

export interface HostSettings {
  /** The uplink's ifindex, or 0 while there is none. */
  uplink: number;
  /** In the order of their ifindexes. Absent if the only link is `uplink`, at `speedBps` and with no framing. */
  links?: LinkSettings[];
  /** Reservations are parts of this. */
  speedBps: number;
  systemBps: number;
  dscpPool: number[];
  /** The datapath only counts, and changes or drops no packet. No link may then have its qdisc. */
  observes?: true;
}

export const ifindexesOf = (devices: { ifindex: number }[] = []) => devices.map(({ ifindex }) => ifindex);

export function linksOf({ uplink, speedBps, links }: HostSettings): LinkSettings[] {
  return links ?? (uplink ? [{ ifindex: uplink, speedBps, framingBytes: 0 }] : []);
}

/** The most that one lane can send. It is more than is sold, where a host has several links. */
export function totalSpeedOf(host: HostSettings): number {
  const bps = linksOf(host).reduce((sum, { speedBps }) => sum + speedBps, 0);
  return Math.min(MAX_RATE_BPS, Math.max(host.speedBps, bps));
}

/** In the one spelling that a datapath reads back. */
export function withLinks(host: HostSettings, links: LinkSettings[]): HostSettings {
  const { uplink, speedBps, systemBps, dscpPool, observes } = host;
  const plain = { uplink, speedBps, systemBps, dscpPool, ...(observes && { observes }) };
  const sorted = links.toSorted((a, b) => a.ifindex - b.ifindex);
  return isDeepStrictEqual(sorted, linksOf(plain)) ? plain : { ...plain, links: sorted };
}

export interface TenantSettings {
  name: string;
  dscp: number;
  reservationBps: number;
  guaranteeBps: number;
  /** For its VMs' control frames, such as ARP, past the little that each VM has of its own. */
  untaggedBps: number;
  /** The tenant's id in the weights of the rate map, under which its VMs' lanes claim. */
  claimId: bigint;
  /** The tenant is shared, so the rate controller may hold its lanes back. A dedicated tenant's are only counted. */
  limited: boolean;
  /** While it is limited, what it sends above its guarantee may leave with this DSCP. Without one, that waits instead. */
  excessDscp?: number;
  /** A limited VM that sends more than this, or has a lane that is held, counts as busy. With 0, none does. */
  quietBps: number;
  /** What its VMs' small flows may together send ahead of every queue, with the policy's control DSCP. */
  express?: Allowance;
}

export interface VmSettings {
  ifindex: number;
  tenant: string;
  /** The name that the interface was attached by. It outlives a rename, and the agent. */
  label: string;
  /** Absent if the VM has its tenant's usual guarantee. */
  guaranteeBps?: number | undefined;
  /** What the VM sends to other hosts above this is dropped. */
  limitBps?: number | undefined;
  /** Without steering, all that the VM sends counts as reserved. */
  steering?: Steering | undefined;
}

export const COUNTERS = [
  'offeredBytes',
  'offeredPackets',
  'txBytes',
  'txPackets',
  'rxBytes',
  'rxPackets',
  'held',
  'overflowDrops',
  'untaggedDrops',
  'malformedDrops',
  'flushedDrops',
  'remarkedPackets',
  'limitDrops',
  'expressPackets',
  'markedPackets',
] as const;

export type Counters = Record<(typeof COUNTERS)[number], number>;

export interface InstalledVm extends VmSettings {
  counters: Counters;
  sightings?: Sightings | undefined;
}

export interface Installed {
  /** `queued` has the links that have the datapath's qdisc, and `queueing` is whether all do. The counters are of the host's own traffic. */
  host: { settings: HostSettings; queued: number[]; queueing: boolean; counters: Counters } | undefined;
  tenants: TenantSettings[];
  vms: InstalledVm[];
}

export interface Activity {
  /** The ifindexes of the VMs that were busy in the last 250 ms, as their tenants' `quietBps` has it. */
  busy: number[];
  /** A count that changes with each new sighting on the host. */
  sightings: number;
}

/** Each change is whole or not made at all, and stays in force when the process ends. */
export interface Datapath {
  readonly name: DatapathName;
  read(): Promise<Installed>;
  /** The part of `read` that is cheap enough to poll. */
  readVms(): Promise<InstalledVm[]>;
  /** To take a link away, stop queueing on it first. */
  setHost(settings: HostSettings): Promise<void>;
  setTenant(settings: TenantSettings): Promise<void>;
  deleteTenant(name: string): Promise<void>;
  setVm(settings: VmSettings): Promise<void>;
  deleteVm(ifindex: number): Promise<void>;
  /** Devices beyond which a VM's packet no longer shows the interface that it came by. Only eBPF needs to know. */
  setRelays?(ifindexes: number[]): void;
  /** As `encodePolicy` gives it. */
  readPolicy(): Promise<Buffer>;
  setPolicy(policy: Buffer): Promise<void>;
  readAddresses(): Promise<AddressEntry[]>;
  /** Adds or changes each, and removes those whose role is 0. */
  setAddresses(entries: AddressEntry[]): Promise<void>;
  /** Tells that `readActivity` has news, at most each 100 ms for all of the busy VMs. Has one listener, until `close`. */
  watchBusy(onBusy: () => void): void;
  /** This reading costs far less than `readVms`. */
  readActivity(): Promise<Activity>;
  /**
   * As `encodeRateMap` gives it, or undefined for no rate control. A map that has not changed costs little, and disturbs
   * nothing. It has keys, so it is never read back.
   */
  setRateMap(map: Buffer | undefined): Promise<void>;
  readRateCounters(): Promise<RateCounters>;
  /** Takes a controller's datagram that has reached the agent's socket, by a way that the datapath does not see. */
  hearFeedback?(datagram: Buffer): void;
  owns(qdisc: Qdisc): boolean;
  /** Replaces a link's root qdisc. */
  startQueueing(uplink: number): Promise<void>;
  stopQueueing(uplink: number): Promise<void>;
  /** Forgets everything. Stop queueing first. */
  clear(): Promise<void>;
  /** Lets go of what this process holds, and leaves the kernel as it is. */
  close(): void;
}
