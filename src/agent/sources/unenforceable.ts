/** Interfaces whose traffic QShare never sees. They are reported, since accepting one would promise what nothing keeps. */
import { existsSync } from 'node:fs';
import type { Problem, ProblemCode } from '../../protocol/problems/problem.js';
import type { Domain } from './domain.js';

export interface Unenforceable {
  interface: string;
  tenant: string;
  reason: string;
  code: Extract<ProblemCode, 'bypassing-nic' | 'off-uplink' | 'attach-failed'>;
}

const REASONS = {
  vhostuser: 'it is vhost-user, whose packets go from the guest to a switch in user space',
  hostdev: 'it is an SR-IOV function, whose packets go from the guest straight to the NIC',
  vdpa: 'it is vDPA, whose packets go from the guest straight to the NIC',
};

export function unenforceableOf({ tenant, bypassing = [] }: Domain): Unenforceable[] {
  return tenant === undefined
    ? []
    : bypassing.map(({ name, kind }) => ({ interface: name, tenant, reason: REASONS[kind], code: 'bypassing-nic' }));
}

/** Why an interface that this host has cannot be attached, if it cannot. */
export function obstacleOf(name: string, sysfs = '/sys'): string | undefined {
  return existsSync(`${sysfs}/class/net/${name}/device/physfn`) ? REASONS.hostdev : undefined;
}

export function problemOfNic({ interface: name, tenant, reason, code }: Unenforceable): Problem {
  return { code, tenant, message: `${name} of tenant "${tenant}" cannot be enforced: ${reason}` };
}
