import type { ProblemKind } from './kind.js';

/** The problems that the allocator finds, by code. */
export const FABRIC_PROBLEMS = {
  // Of the allocator itself.
  store: {
    voids: 'nothing',
    failsCheck: true,
    cure: "Make room on the allocator's disk, or restore etcd. Until then no reservation can change.",
  },
  stray: { voids: 'nothing', failsCheck: true, cure: 'Add that tenant, or correct the name that the VM gives.' },

  // Of a host or a switch.
  observing: { voids: 'guarantee', cure: 'Run "qshare mode enforce", with --host if the host has a mode of its own.' },
  off: { voids: 'guarantee', cure: 'Run "qshare mode enforce", with --host if the host has a mode of its own.' },
  silent: {
    voids: 'certainty',
    cure: 'Start its agent, and let it reach the allocator on TCP 7471. If the machine is gone, run "qshare fabric down NAME".',
  },
  revision: {
    voids: 'certainty',
    failsCheck: true,
    cure: 'Install the same release of QShare on every machine, and restart its daemons.',
  },
  deposed: {
    voids: 'certainty',
    failsCheck: true,
    cure: 'Stop this allocator, or give it the same store as the other one. If the other is gone, restart this one.',
  },
  unplugged: { voids: 'guarantee', cure: 'Check the cable, and the ports at both of its ends.' },
  slow: {
    voids: 'guarantee',
    cure: 'Check the cable and the speed that the link has negotiated. If that is its speed, correct the fabric file.',
  },
  unmanaged: { voids: 'certainty', cure: 'Give that switch a driver in the fabric file. "fifo" suits any switch.' },
  'switch-failing': {
    voids: 'certainty',
    cause: 'failing',
    cure: 'Run "qshare doctor" on that switch, and read the log of its agent.',
  },
  'switch-unsafe': {
    voids: 'certainty',
    cause: 'failing',
    cure: "Change the switch's own configuration, or its entry in the fabric file, as the message says.",
  },
  'switch-warning': { voids: 'nothing', cure: 'Do as the message says.' },

  // Of a port.
  crowded: { voids: 'certainty', cure: 'Mend the host that is named, so that it holds its traffic back again.' },
  flooded: {
    voids: 'certainty',
    cure: 'Run an agent on the sender, limit its rate there, or give the switch queues with "driver: static".',
  },
  starved: {
    voids: 'guarantee',
    cure: 'Mend any other problem at that port. If there is none, "qshare verify --load" finds the faulty port.',
  },

  // Of a tenant.
  uncovered: {
    voids: 'guarantee',
    cure: 'Give the tenant a place there, or move the VM to a host or an interface where it can have one.',
  },
  degraded: { voids: 'guarantee', cure: 'Bring back what is out of service, or make room by shrinking a tenant.' },
  unpinned: { voids: 'guarantee', cure: 'Set "paths: all" in the fabric file, and run "qshare fabric reload".' },
  remnant: {
    voids: 'certainty',
    cure: 'Start the agent on that host. If the machine is gone, run "qshare fabric down NAME".',
  },
  releasing: { voids: 'change', cause: 'remnant', cure: 'Wait a few seconds.' },
  following: { voids: 'change', cure: 'Wait a few seconds.' },
  updating: { voids: 'change', cure: 'Wait a few seconds.' },
  unwatched: { voids: 'certainty', cure: "Keep an allocator running, and its machine's clock steady." },

  // Of a tenant's terms.
  unreserved: {
    voids: 'coverage',
    cure: 'Buy a guarantee to and from the Internet: "qshare tenant resize NAME --outside RATE".',
  },
  'no-outside': {
    voids: 'coverage',
    cure: 'Buy a guarantee to and from the Internet: "qshare tenant resize NAME --outside RATE".',
  },
  'no-gateway': { voids: 'coverage', cure: 'Name the router under "gateways" in the fabric file, with its link.' },
  'bare-gateway': { voids: 'coverage', cure: 'Run an agent on the gateway, and give it "agent: true".' },
} as const satisfies Record<string, ProblemKind>;
