/** Tells the addon's thread, which runs the rate controller, what this host has: its links, its senders and their classes. */
import { messageOf, present } from '../../../model/errors.js';
import type { LinkSettings } from '../datapath.js';
import { priorityOf } from '../netlink/addon.js';
import { decodeRateCounters, type RateCounters } from '../rates.js';
import { BEST_EFFORT } from '../steering.js';
import { dedicatedClass, isOpen, LANE_CLASSES, parentOfVms, vmClass } from './classes.js';
import { bpfAddon, type LaneLayout, type Loaded, type RawRateControl } from './load.js';
import { controlDscpOf, zero, type Maps } from './records.js';

/** The controller runs at most this often, and less often with many lanes, since each costs a request to HTB. */
const PERIODS = { leastMs: 2, laneMs: 0.1 };

export class RateControl {
  #running: { thread: RawRateControl; map: Buffer } | undefined;
  /** An earlier agent's thread may have left the programs counting. */
  #mayHaveLeftovers = true;

  constructor(
    private readonly loaded: Loaded,
    private readonly maps: Maps,
    private readonly linksOf: () => LinkSettings[],
  ) {}

  setMap(map: Buffer | undefined): void {
    if (!map) {
      this.close();
      if (this.#mayHaveLeftovers) zero(this.maps.board, 0);
      this.#mayHaveLeftovers = false;
      return;
    }
    if (this.#running?.map.equals(map)) return;
    const thread = this.#running?.thread ?? this.#start();
    try {
      thread.setMap(map);
    } catch (error) {
      if (!this.#running) thread.stop();
      throw new Error(`cannot set the rate map: ${messageOf(error)}`, { cause: error });
    }
    this.#running = { thread, map: Buffer.from(map) };
  }

  /** Call it after any change to the links, the tenants, the VMs or the policy. */
  follow(): void {
    this.#running?.thread.setLayout(this.#layout());
  }

  hear(datagram: Buffer): void {
    this.#running?.thread.hear(datagram);
  }

  counters(): RateCounters {
    return decodeRateCounters(this.#running?.thread.counters());
  }

  /** Nothing is held back from then on. */
  close(): void {
    this.#running?.thread.stop();
    this.#running = undefined;
  }

  #start(): RawRateControl {
    const fdOf = (name: string) => present(this.loaded.maps[name]);
    const maps = { board: fdOf('qs_board'), ring: fdOf('qs_feedback'), trusted: fdOf('qs_trusted') };
    const thread = new (bpfAddon().RateControl)(maps, PERIODS);
    thread.setLayout(this.#layout());
    return thread;
  }

  #layout(): LaneLayout {
    const { vms, tenants } = this.maps;
    const senders = [...vms.entries].map(([slot, { tenantSlot, guaranteeBps }]) => {
      const tenant = present(tenants.entries.get(tenantSlot));
      return {
        slot,
        claimId: tenant.claimId,
        guaranteeBps: guaranteeBps ?? tenant.guaranteeBps,
        isLimited: tenant.limited,
        mayBorrow: isOpen(tenant),
        home: tenant.limited || tenant.name === BEST_EFFORT ? vmClass(slot) : dedicatedClass(tenantSlot),
        parent: parentOfVms(tenantSlot, tenant),
      };
    });
    const { first: firstClass, last: lastClass } = LANE_CLASSES;
    return { links: this.linksOf(), senders, firstClass, lastClass, priority: priorityOf(controlDscpOf(this.maps)) };
  }
}
