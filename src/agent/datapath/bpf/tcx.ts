/**
 * Programs on an interface with no qdisc, as Linux allows from 6.6. Other tools put an `ingress` qdisc on a tap for their
 * own rate limits, and that cannot stand beside the `clsact` qdisc that a filter needs.
 */
import { codeOf } from '../../../model/errors.js';
import { Side } from '../netlink/filters.js';
import { bpfAddon } from './load.js';

const LOOPBACK = 1;

/** One of QShare's programs on an interface. `parent` is its side. */
export interface Hook {
  ifindex: number;
  parent: number;
  name: string;
  programId: number;
}

let isAvailable: boolean | undefined;

export function hasTcx(): boolean {
  try {
    return (isAvailable ??= Array.isArray(bpfAddon().tcx.list(LOOPBACK, false)));
  } catch {
    return (isAvailable = false);
  }
}

/** An agent that may not look at programs has attached none. */
export function tcxHooksOn(ifindex: number): Hook[] {
  if (!hasTcx()) return [];
  try {
    return [Side.ingress, Side.egress].flatMap((parent) =>
      bpfAddon()
        .tcx.list(ifindex, parent === Side.egress)
        .flatMap((program) => (program.name.startsWith('qs_') ? { ...program, ifindex, parent } : [])),
    );
  } catch (error) {
    if (codeOf(error) === 'ENODEV' || codeOf(error) === 'EPERM') return [];
    throw error;
  }
}

/** The program takes the place of QShare's program on that side, if there is one, between two packets. */
export function attachTcx(ifindex: number, side: number, fd: number): void {
  const running = tcxHooksOn(ifindex).find(({ parent }) => parent === side);
  bpfAddon().tcx.attach(ifindex, side === Side.egress, fd, running?.programId ?? 0);
}

export function detachTcx(ifindex: number): void {
  for (const { parent, programId } of tcxHooksOn(ifindex))
    bpfAddon().tcx.detach(ifindex, parent === Side.egress, programId);
}
