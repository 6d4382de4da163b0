/**
 * The queues of each switch port, and what those let each VM send express. A port's room is divided between its tenants by
 * reservation, and a tenant's part between the VMs that can send through the port. A VM has the least that any port gives.
 */
import { sum } from 'd3-array';
import { burstBytesAt, leastRoomBpsOf, mostExpressBpsOf, sendersAt } from '../../binding/express.js';
import { planPort, type Conditions, type Occupant, type PortQueue } from '../../binding/ports.js';
import type { Host, Link, Port } from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import type { Tenant } from '../../model/tenant.js';
import { scaleAllowance, type Allowance } from '../../protocol/messages.js';
import type { Situation } from '../control/situation.js';

/** Two small flows. */
const VM_BURST_BYTES = 64 << 10;
/** Steps keep most admissions from changing anything for the neighbours' hosts. */
const STEPS_IN_A_DOUBLING = 4;

const stepped = (value: number) => 2 ** (Math.floor(STEPS_IN_A_DOUBLING * Math.log2(value)) / STEPS_IN_A_DOUBLING);

type Occupancy = Pick<Situation, 'ledger' | 'leases'>;

export function occupantsOf({ ledger, leases }: Occupancy, link: Link): Occupant[] {
  return ledger.tenantsOn(link).map((tenant) => {
    const lease = leases.of(tenant);
    return { tenant, binding: lease?.binding, moving: lease?.phase !== 'dedicated' };
  });
}

/** A host's port has none. Without `conditions`, the port is as the ledger and the fabric file say. */
export function planQueues(now: Occupancy, port: Port, conditions?: Conditions): PortQueue[] {
  const { node, link } = port;
  return node.kind === 'switch' ? planPort(now.ledger.fabric, port, node, occupantsOf(now, link), conditions) : [];
}

interface Plan {
  queues: PortQueue[];
  /** For each bit/s that is reserved at the port. */
  room: Allowance;
  isStale: boolean;
}

/** Each plan is worked out when a switch's state or a host's first needs it, and is kept until its link is forgotten. */
export class PortPlans {
  readonly #plans = new Map<Port, Plan>();
  readonly #ofVm = new WeakMap<Tenant, Allowance>();
  /** Tenants whose hosts have been given an allowance, and have not been named to `onChange` since. */
  readonly #given = new WeakSet<Tenant>();

  constructor(
    private readonly now: Occupancy & Pick<Situation, 'remnants'>,
    private readonly onChange: (tenant: Tenant) => void,
  ) {}

  /** The tenants, leases, remnants or speed of these links are changing. */
  forget(links: Iterable<Link>): void {
    for (const link of links) {
      for (const port of link.ends) {
        const plan = this.#plans.get(port);
        if (!plan || plan.isStale) continue;
        plan.isStale = true;
        for (const tenant of this.now.ledger.tenantsOn(link)) this.#ofVm.delete(tenant);
      }
    }
  }

  queuesAt(port: Port): PortQueue[] {
    return this.#planOf(port).queues;
  }

  /** For all of the tenant's VMs on the host. A gateway has one VM's. */
  allowanceOf(tenant: Tenant, host: Host): Allowance | undefined {
    const ofVm = this.#ofVm.get(tenant) ?? this.#allowanceOfVm(tenant);
    this.#ofVm.set(tenant, ofVm);
    this.#given.add(tenant);
    return scaleAllowance(ofVm, host.gateway ? 1 : (tenant.hosts.get(host) ?? 0));
  }

  #planOf(port: Port): Plan {
    const last = this.#plans.get(port);
    if (last && !last.isStale) return last;
    const { ledger, remnants } = this.now;
    const conditions = { lingeringBps: remnants.sharedBpsAt(port), slowdown: ledger.slowdowns.get(port.link) ?? 1 };
    const queues = planQueues(this.now, port, conditions);
    const tenants = ledger.tenantsOn(port.link);
    const reservedBps = 1 + sum(tenants, (tenant) => reservedAt(tenant, port));
    const roomBps = leastRoomBpsOf(port.link) + (queues.find(({ kind }) => kind === 'system')?.express ?? 0);
    const room = { bps: stepped(roomBps / reservedBps), burstBytes: stepped(burstBytesAt(roomBps) / reservedBps) };
    if (last && (last.room.bps !== room.bps || last.room.burstBytes !== room.burstBytes))
      for (const tenant of tenants) if (this.#given.delete(tenant)) this.onChange(tenant);
    const plan = { queues, room, isStale: false };
    this.#plans.set(port, plan);
    return plan;
  }

  #allowanceOfVm(tenant: Tenant): Allowance {
    let bps = mostExpressBpsOf(this.now.ledger.fabric, tenant);
    let burstBytes = VM_BURST_BYTES;
    for (const { ends } of tenant.links.keys()) {
      for (const port of ends) {
        const partBps = port.node.kind === 'switch' ? reservedAt(tenant, port) / sendersAt(tenant, port) : 0;
        if (!partBps) continue;
        const { room } = this.#planOf(port);
        bps = Math.min(bps, partBps * room.bps);
        burstBytes = Math.min(burstBytes, partBps * room.burstBytes);
      }
    }
    return { bps, burstBytes };
  }
}
