/** The tenants that the Neutron reconciler makes. Their rates are its to set, and their other keys the operator's. */
import type { StatedTenant } from '../tenant.js';

export const NEUTRON_DESCRIPTION = "From Neutron's minimum-bandwidth rules";

export const isFromNeutron = (tenant: Pick<StatedTenant, 'description'> | undefined) =>
  tenant?.description === NEUTRON_DESCRIPTION;

/** A file may have been exported long ago, and must not bring back the rules of that day. */
export function withRulesOf(current: StatedTenant, stated: StatedTenant): StatedTenant {
  const { guarantee, outside, interfaces } = current;
  return { ...stated, guarantee, outside, interfaces };
}
