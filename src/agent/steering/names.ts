/**
 * What the kernel calls the things that have no interface. No tenant's or interface's name can start with ":" or ">".
 *
 *   :best-effort   a tenant, with a virtual VM for each real tenant, one for the host's bulk and one for the unidentified
 *   >web           a tenant for web's outside traffic, with a virtual VM for each of web's VMs here
 *   backup         a service: a tenant with one virtual VM
 *   web            on a gateway: a tenant with a virtual VM for each of web's hosts
 */
import { createHash } from 'node:crypto';
import { QS_MAX_NAME_LEN } from '../../model/kernel/constants.js';

export const HOST_BULK = ':host';
export const UNIDENTIFIED = ':unidentified';

export function outsideNameOf(tenant: string): string {
  return `>${tenant.length < QS_MAX_NAME_LEN ? tenant : createHash('sha1').update(tenant).digest('hex')}`;
}
