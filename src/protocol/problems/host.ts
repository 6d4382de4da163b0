import type { ProblemKind } from './kind.js';

/** The problems that a host's agent reports, by code. */
export const HOST_PROBLEMS = {
  failing: {
    voids: 'guarantee',
    cure: 'The kernel refused a change. Run "qshare doctor" on that host, and read the log of its agent.',
  },
  'rate-control': {
    voids: 'certainty',
    cure: 'The kernel refused the map of ports. Run "qshare doctor" on that host, and read the log of its agent.',
  },

  'no-uplink': {
    voids: 'guarantee',
    cure: 'Give the link its real interface in the fabric file, and run "qshare fabric reload".',
  },
  // For these two, the allocator works out from the host's speed and carrier whose guarantee no longer fits.
  'link-down': { voids: 'nothing', cure: 'Check the cable, the port of the switch, and that the interface is up.' },
  'link-slow': {
    voids: 'nothing',
    cure: 'Check the cable and the port, or correct the speed in the fabric file and run "qshare fabric reload".',
  },
  'bond-mismatch': {
    voids: 'certainty',
    cure: 'Describe the bond in the fabric file as it is, with a link for each member, and run "qshare fabric reload".',
  },
  'foreign-qdisc': {
    voids: 'guarantee',
    cure: 'Remove it with "tc qdisc del dev NAME root", or set "replaceQdisc: true" for the agent.',
  },
  'lost-qdisc': { voids: 'nothing', cure: 'Run the commands that made that qdisc again.' },
  'foreign-qos': {
    voids: 'certainty',
    cure: 'Remove it with "ovs-vsctl clear Port NAME qos", or set "replaceQdisc: true" for the agent.',
  },
  'ovs-unreachable': {
    voids: 'nothing',
    cure: 'Start Open vSwitch, install ovs-vsctl, or give the agent the address of the database with --ovsdb.',
  },

  'no-address': {
    voids: 'certainty',
    failsCheck: true,
    cure: 'Give the host an address on the network of its uplink, or give the agent one with --feedback.',
  },
  'cannot-listen': {
    voids: 'certainty',
    failsCheck: true,
    cure: 'Stop the program that has that port, or give the agent another address or port with --feedback.',
  },
  unheard: {
    voids: 'certainty',
    failsCheck: true,
    cure: "Allow UDP 7472 and 7473 between the hosts in every host's firewall, or the two ports that --feedback chose.",
  },

  'attach-failed': {
    voids: 'guarantee',
    cause: 'uncovered',
    cure: 'Do as the message says. The agent then attaches it by itself.',
  },
  'bypassing-nic': {
    voids: 'guarantee',
    cause: 'uncovered',
    cure: 'Give the guest a virtio NIC on a bridge that leads to the uplink.',
  },
  'off-uplink': {
    voids: 'guarantee',
    cause: 'uncovered',
    cure: "Name the NIC of the guests' bridge as the host's link in the fabric file, or move the guest to the uplink's bridge.",
  },
  'undeclared-mac': {
    voids: 'guarantee',
    cause: 'uncovered',
    cure: 'Have the guest use the MAC that its configuration has, or declare the one that it uses.',
  },
  'unread-guests': {
    voids: 'certainty',
    cure: "Start pve-cluster, or correct the domain's metadata, as the message says.",
  },
  'unusable-pool': { voids: 'nothing', cure: 'Move the guests to a pool whose name a tenant can have.' },

  disk: {
    voids: 'nothing',
    failsCheck: true,
    cure: "Make room on the disk of the agent's state folder. The agent then writes by itself.",
  },
  'outdated-state': {
    voids: 'certainty',
    cure: "Make the agent's state folder writable. Until then it confirms no change, since a restart would undo it.",
  },
} as const satisfies Record<string, ProblemKind>;
