/**
 * What each VM may send express. A port's room is divided between its tenants by reservation, and a tenant's part between
 * the VMs that can send through the port. A VM has the least that any port of its tenant's gives.
 */
import type { PortQueue } from '../../binding/ports.js';
import { burstBytesAt, leastRoomBpsOf, mostExpressBpsOf, sendersAt } from '../../binding/express.js';
import type { Host, Port } from '../../model/fabric.js';
import { reservedAt } from '../../model/hose.js';
import type { Tenant } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';
import { scaleAllowance, type Allowance } from '../../protocol/messages.js';

/** Two small flows. */
const VM_BURST_BYTES = 64 << 10;
/** Steps keep most admissions from changing anything for the neighbours' hosts. */
const STEPS_IN_A_DOUBLING = 4;

const stepped = (value: number) => 2 ** (Math.floor(STEPS_IN_A_DOUBLING * Math.log2(value)) / STEPS_IN_A_DOUBLING);

export class Allowances {
  /** For each bit/s that is reserved at the port. */
  readonly #rooms = new Map<Port, Allowance>();
  readonly #ofVm = new WeakMap<Tenant, Allowance>();

  constructor(
    private readonly ledger: Ledger,
    private readonly onChange: (tenant: Tenant) => void,
  ) {}

  /** The port is to have these queues. */
  note(port: Port, queues: PortQueue[]): void {
    const tenants = this.ledger.tenantsOn(port.link);
    const reservedBps = tenants.reduce((sum, tenant) => sum + reservedAt(tenant, port), 1);
    const roomBps = leastRoomBpsOf(port.link) + (queues.find(({ kind }) => kind === 'system')?.express ?? 0);
    const room = { bps: stepped(roomBps / reservedBps), burstBytes: stepped(burstBytesAt(roomBps) / reservedBps) };
    const before = this.#rooms.get(port);
    if (before?.bps === room.bps && before.burstBytes === room.burstBytes) return;
    this.#rooms.set(port, room);
    for (const tenant of tenants) if (this.#ofVm.delete(tenant)) this.onChange(tenant);
  }

  /** For all of the tenant's VMs on the host. A gateway has one VM's. */
  of(tenant: Tenant, host: Host): Allowance | undefined {
    const ofVm = this.#ofVm.get(tenant) ?? this.#workOut(tenant);
    this.#ofVm.set(tenant, ofVm);
    const vms = host.gateway ? 1 : (tenant.hosts.get(host) ?? 0);
    return scaleAllowance(ofVm, vms);
  }

  #workOut(tenant: Tenant): Allowance {
    let bps = mostExpressBpsOf(this.ledger.fabric, tenant);
    let burstBytes = VM_BURST_BYTES;
    for (const { ends } of tenant.links.keys()) {
      for (const port of ends) {
        const partBps = port.node.kind === 'switch' ? reservedAt(tenant, port) / sendersAt(tenant, port) : 0;
        if (!partBps) continue;
        const room = this.#rooms.get(port);
        bps = Math.min(bps, partBps * (room?.bps ?? 0));
        burstBytes = Math.min(burstBytes, partBps * (room?.burstBytes ?? 0));
      }
    }
    return { bps, burstBytes };
  }
}
